"""`xpakfs move` beside `emaint movebin --fix`, with nothing to do, and on a large binhost.

Portage rewrites the whole index for each package, which takes minutes for 1,000. So it updates a
sample of the same 1,000 packages. Its time for no package is taken off, the rest is scaled up, and
that start-up is added once again.
"""

from pathlib import Path
from statistics import median

from rig import Rig, timed
from table import agree, at_most, faster, memory

DEPENDENTS = 1000
# Every tenth package depends on dev-libs/needle, and all depend on dev-libs/old.
SAMPLE = DEPENDENTS // 10
IDLE_LINES = "".join(f"move gone/old{n} gone/new{n}\n" for n in range(500))


def write_lines(rig: Rig, lines: str) -> None:
    updates = rig.scratch / "portage/repo/profiles/updates"
    updates.mkdir(exist_ok=True)
    (updates / "1Q-2026").write_text(lines)


def command(rig: Rig, pkgdir: Path) -> str:
    return f"'{rig.xpakfs}' move --repo portage/repo -o history=history '{pkgdir}'"


def total(updated: int) -> list[str]:
    return [f"moved 0 packages, updated {updated}; 0 passed over"]


def ours(rig: Rig, pkgdir: Path, updated: int) -> float:
    seconds, lines = timed(command(rig, pkgdir), rig.scratch)
    agree(total(updated), lines[:1])
    return seconds


def dependents(rig: Rig, runs: int, kind: str) -> None:
    with rig.pkgdir(kind, DEPENDENTS) as pkgdir:
        emaint = f". portage/env; PKGDIR='{pkgdir}' emaint movebin"
        write_lines(rig, "move gone/old gone/new\n")
        # The first run also brings the index into Portage's own form.
        start_up = min(timed(f"{emaint} --fix", rig.scratch)[0] for _ in range(2))
        write_lines(rig, "move dev-libs/needle dev-libs/pin\n")
        sample = timed(f"{emaint} --fix", rig.scratch)[0]
        agree([str(SAMPLE)], timed("grep -c dev-libs/pin Packages", pkgdir)[1])
        ours(rig, pkgdir, 0)

        names, times = ["old", *(f"new{run}" for run in range(runs))], []
        for run in range(runs):
            write_lines(rig, f"move dev-libs/{names[run]} dev-libs/{names[run + 1]}\n")
            times.append(ours(rig, pkgdir, DEPENDENTS))
        timed(f"{emaint} --check", rig.scratch)
        rig.check(pkgdir)
    portage = start_up + (sample - start_up) * DEPENDENTS / SAMPLE
    faster(f"{kind}: move for {DEPENDENTS:,} dependents", median(times), portage, 20)


def idle(rig: Rig, runs: int, kind: str) -> None:
    write_lines(rig, IDLE_LINES)
    with rig.pkgdir(kind, 5000) as pkgdir:
        moving, checking = [], []
        for _ in range(runs):
            moving.append(ours(rig, pkgdir, 0))
            checking.append(timed(f"'{rig.xpakfs}' check '{pkgdir}'", rig.scratch)[0])
    work = f"{kind}: 500 idle moves on 5,000"
    at_most(work, median(moving), "`check`", median(checking), 1)


def large(rig: Rig, count: int = 50_000) -> None:
    write_lines(rig, f"{IDLE_LINES}move dev-libs/needle dev-libs/pin\n")
    with rig.pkgdir("xpak", count, payload=100) as pkgdir:
        timed(f"command time -o peak -f %M {command(rig, pkgdir)} >report", rig.scratch)
        agree(total(count // 10), timed("tail -1 report", rig.scratch)[1])
    rig.peak_mib = int((rig.scratch / "peak").read_text()) / 1024
    memory(rig, f"move on {count:,} packages")


def move(rig: Rig, runs: int) -> None:
    for kind in ("xpak", "gpkg"):
        dependents(rig, runs, kind)
        idle(rig, runs, kind)
    large(rig)
    write_lines(rig, "")
