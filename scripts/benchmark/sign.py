"""Signed packages: `xpakfs sign` beside Portage's `gpkg-sign`, and mass edits."""

import os
from collections import defaultdict
from pathlib import Path
from statistics import median
from unittest.mock import patch

from rig import Rig, timed
from table import agree, at_most, duration, faster, row

COUNT = 200
KEY = "bench@example.org"
PORTAGE = f"""
export BINPKG_GPG_SIGNING_KEY={KEY}
export BINPKG_GPG_SIGNING_GPG_HOME=$GNUPGHOME BINPKG_GPG_VERIFY_GPG_HOME=$GNUPGHOME
export BINPKG_GPG_SIGNING_BASE_COMMAND='gpg --sign --armor [PORTAGE_CONFIG]'
export GPG_VERIFY_USER_DROP= GPG_VERIFY_GROUP_DROP=
. portage/env
"""
NO_MATCH = "sed -i s,libs/absent,libs/new, */RDEPEND; sync ."
# A toggle, so that every run changes every package.
EDIT = "sed -i 's,libs/old,libs/new,;t;s,libs/new,libs/old,' */RDEPEND; sync ."
# What a save has to sign and verify, done one step after another.
BARE_GPG = f"""
for _ in $(seq {COUNT}); do
    for file in metadata manifest; do
        gpg --batch --no-tty --armor --digest-algo SHA512 -u {KEY} --detach-sign <$file >$file.sig
        gpg --batch --no-tty --verify $file.sig $file 2>/dev/null
    done
done
"""


def sign(rig: Rig, runs: int) -> None:
    homes = {"GNUPGHOME": "gnupg", "XDG_CACHE_HOME": "cache"}
    with patch.dict(os.environ, {k: str(rig.scratch / v) for k, v in homes.items()}):
        try:
            timed(
                "mkdir -m 700 gnupg; gpg -q --batch --passphrase '' "
                f"--quick-generate-key {KEY} ed25519 sign; gpg -q --check-trustdb",
                rig.scratch,
            )
            signing(rig, runs)
            editing(rig, runs)
        finally:
            timed("gpgconf --kill all", rig.scratch)


def run_sign(rig: Rig, pkgdir: Path, unsigned: int) -> float:
    """The seconds that `sign` takes, which must find that many packages to sign."""
    seconds, answer = timed(f"'{rig.xpakfs}' sign --key {KEY} '{pkgdir}'", rig.scratch)
    summary = (
        f"signed {unsigned} packages; {COUNT - unsigned} already signed, 0 passed over"
    )
    agree([summary], [line for line in answer if ";" in line])
    return seconds


def check_signatures(rig: Rig, pkgdir: Path) -> None:
    timed(f"'{rig.xpakfs}' check --signatures '{pkgdir}'", rig.scratch)


def signing(rig: Rig, runs: int) -> None:
    first, again = [], []
    for _ in range(runs):
        with rig.pkgdir("gpkg", COUNT) as pkgdir:
            first.append(run_sign(rig, pkgdir, COUNT))
            again.append(run_sign(rig, pkgdir, 0))
            check_signatures(rig, pkgdir)
    with rig.pkgdir("gpkg", COUNT) as pkgdir:
        command = f"ls '{pkgdir}'/*/*/* | xargs -P2 -n1 gpkg-sign"
        portage = timed(PORTAGE + command, rig.scratch)[0]
        run_sign(rig, pkgdir, 0)
    faster(f"gpkg: sign {COUNT}", median(first), portage, 6)
    ratio = median(first) / median(again)
    row(
        f"gpkg: sign {COUNT} again",
        duration(median(again)),
        f"the first run {duration(median(first))}",
        f"{ratio:.2f}x as fast",
        ">= 15x",
        ratio >= 15,
    )


def editing(rig: Rig, runs: int) -> None:
    times = defaultdict(list)
    (rig.scratch / "metadata").write_bytes(os.urandom(20_000))
    (rig.scratch / "manifest").write_bytes(os.urandom(1_500))
    with rig.pkgdir("gpkg", COUNT) as signed, rig.pkgdir("gpkg", COUNT) as unsigned:
        run_sign(rig, signed, COUNT)
        for _ in range(runs):
            answers = []
            # Each run has a new mount, which has verified nothing yet.
            for name, pkgdir in (("signed", signed), ("unsigned", unsigned)):
                with rig.mounted(pkgdir, f"sign={KEY}"):
                    times[name, NO_MATCH].append(timed(NO_MATCH, rig.mountpoint)[0])
                with rig.mounted(pkgdir, f"sign={KEY}"):
                    before = timed("grep libs/ */RDEPEND", rig.mountpoint)[1]
                    times[name, EDIT].append(timed(EDIT, rig.mountpoint)[0])
                    answers.append(timed("grep libs/ */RDEPEND", rig.mountpoint)[1])
                if len(set(before) - set(answers[-1])) < COUNT:
                    raise SystemExit("the edit missed a package")
            agree(*answers)
            times["gpg", EDIT].append(timed(BARE_GPG, rig.scratch)[0])
        check_signatures(rig, signed)
    took = {name: median(values) for name, values in times.items()}
    work = f"signed gpkg: `sed -i` on {COUNT} that"
    at_most(
        f"{work} matches nothing",
        took["signed", NO_MATCH],
        "unsigned",
        took["unsigned", NO_MATCH],
        2,
    )
    at_most(
        f"{work} changes each",
        took["signed", EDIT],
        "gpg, signing and verifying twice each,",
        took["gpg", EDIT],
        0.75,
    )
