"""`xpakfs check --reindex` beside `emaint binhost --fix`, each starting with no index."""

from statistics import median

from rig import Rig, timed
from table import faster

COUNT = 5000
GOALS = {"xpak": 2, "gpkg": 15}
# A line for each package would bury the table.
ONLY_ERRORS = "2> >(grep -v 'added the stanza' >&2)"


def reindex(rig: Rig, runs: int) -> None:
    for kind, goal in GOALS.items():
        with rig.pkgdir(kind, COUNT) as pkgdir:
            ours = f"'{rig.xpakfs}' check --reindex '{pkgdir}' {ONLY_ERRORS}"
            emaint = f". portage/env; PKGDIR='{pkgdir}' emaint binhost --fix"
            seconds, stanzas = [], set()
            # Portage needs a minute for each run.
            for command in [ours] * runs + [emaint]:
                for index in pkgdir.glob("Packages*"):
                    index.unlink()
                seconds.append(timed(command, rig.scratch)[0])
                stanzas.add((pkgdir / "Packages").read_text().partition("\n\n")[2])
        if len(stanzas) != 1:
            raise SystemExit("the contenders disagree")
        faster(f"{kind}: index {COUNT:,}", median(seconds[:-1]), seconds[-1], goal)
