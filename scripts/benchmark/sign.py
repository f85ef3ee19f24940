"""`xpakfs sign` beside Portage's `gpkg-sign`, each starting with unsigned packages."""

from statistics import median

from rig import Rig, timed
from table import agree, duration, faster, row

COUNT = 200
SETUP = """
export GNUPGHOME=$PWD/gnupg BINPKG_GPG_SIGNING_KEY=bench@example.org
export BINPKG_GPG_SIGNING_GPG_HOME=$GNUPGHOME BINPKG_GPG_VERIFY_GPG_HOME=$GNUPGHOME
export BINPKG_GPG_SIGNING_BASE_COMMAND='gpg --sign --armor [PORTAGE_CONFIG]'
export GPG_VERIFY_USER_DROP= GPG_VERIFY_GROUP_DROP=
. portage/env
"""


def sign(rig: Rig, runs: int) -> None:
    def run(command: str) -> tuple[float, list[str]]:
        return timed(SETUP + command, rig.scratch)

    run(
        "mkdir -m 700 gnupg; gpg -q --batch --passphrase '' "
        "--quick-generate-key $BINPKG_GPG_SIGNING_KEY ed25519 sign; gpg -q --check-trustdb"
    )
    ours = f"'{rig.xpakfs}' sign --key $BINPKG_GPG_SIGNING_KEY"
    done = [f"signed 0 packages; {COUNT} already signed, 0 passed over"]
    first, again = [], []
    try:
        for _ in range(runs):
            with rig.pkgdir("gpkg", COUNT) as pkgdir:
                first.append(run(f"{ours} '{pkgdir}'")[0])
                seconds, answer = run(f"{ours} '{pkgdir}'")
                again.append(seconds)
                agree(done, answer)
                run(f"'{rig.xpakfs}' check --signatures '{pkgdir}'")
        with rig.pkgdir("gpkg", COUNT) as pkgdir:
            portage = run(f"ls '{pkgdir}'/*/*/* | xargs -P2 -n1 gpkg-sign")[0]
            agree(done, run(f"{ours} '{pkgdir}'")[1])
    finally:
        run("gpgconf --kill all")
    faster(f"gpkg: sign {COUNT}", median(first), portage, 6)
    row(f"gpkg: sign {COUNT} again", duration(median(again)), "", "", "", False)
