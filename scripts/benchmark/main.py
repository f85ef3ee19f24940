"""Measures xpakfs beside Portage and plain files, and prints a Markdown table of medians."""

import argparse
import os
import shutil
import tempfile
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from statistics import median

import binhost
import floors
from deps import deps
from image import image
from move import move
from reindex import reindex
from rig import Rig, evict, timed
from sign import sign
from table import agree, at_most, beside, duration, faster, memory, row

GREP = "grep -l dev-libs/needle */RDEPEND"
# A toggle, so that every run changes every package.
SAVE = "sed -i 's,libs/old,libs/new,;t;s,libs/new,libs/old,' */RDEPEND"
EDIT = SAVE + "; sync ."
PARALLEL_EDIT = "for d in *; do echo flag$RANDOM-$$ >$d/USE & done; wait; sync ."
FORMATS = ("xpak", "gpkg")
LARGE_PAYLOAD = 256 << 20
# Portage needs minutes for a thousand updates, and takes as long for each.
PORTAGE_SAMPLE = 50


def query(rig: Rig, runs: int) -> None:
    plain = rig.scratch / "plain"
    binhost.write_plain_files(plain, range(5000))
    for kind, limit in zip(FORMATS, (6.5, 9), strict=True):
        with rig.pkgdir(kind, 5000) as pkgdir:
            times = defaultdict(list)
            portage, expected = rig.portage(pkgdir, "query")
            for _ in range(2 * runs + 1):
                for option in ("rw", "ro"):
                    with rig.mounted(pkgdir, option) as mounting:
                        first, again = (timed(GREP, rig.mountpoint) for _ in range(2))
                    files = timed(GREP, plain)
                    agree(expected, first[1], again[1], files[1])
                    times[f"first {option}"].append(mounting + first[0])
                    times[f"again {option}"].append(again[0])
                    times["plain"].append(files[0])
            for _ in range(runs):
                with rig.bindfs(plain) as mounting:
                    first = timed(GREP, rig.mountpoint)
                agree(expected, first[1])
                times["bindfs"].append(mounting + first[0])
            for _ in range(runs):
                evict(pkgdir, plain)
                with rig.mounted(pkgdir) as mounting:
                    first = timed(GREP, rig.mountpoint)
                files = timed(GREP, plain)
                agree(expected, first[1], files[1])
                times["cold"].append(mounting + first[0])
                times["plain cold"].append(files[0])
        took = {name: median(values) for name, values in times.items()}
        for work, name, most in (
            ("mount 5,000 and grep", "first rw", limit),
            ("mount 5,000 and grep, `ro`", "first ro", limit),
            ("grep again", "again rw", 3.5),
            ("grep again, `ro`", "again ro", 1.3),
        ):
            at_most(f"{kind}: {work}", took[name], "plain files", took["plain"], most)
        work = f"{kind}: mount 5,000 and grep, cold"
        beside(work, took["cold"], "plain files", took["plain cold"])
        work = f"{kind}: mount 5,000 and grep"
        beside(work, took["first rw"], "bindfs over plain files", took["bindfs"])
        faster(work, took["first rw"], portage)
    shutil.rmtree(plain)
    memory(rig, "queries")


def edit(rig: Rig, runs: int) -> None:
    for kind in FORMATS:
        times = defaultdict(list)
        with (
            rig.pkgdir(kind, 1000) as ours,
            rig.pkgdir(kind, 1000) as theirs,
            rig.pkgdir(kind, 1000) as plain,
        ):
            # An odd number of toggles on each side, so that the results can be compared.
            for option in ["rw", "nohistory"] * runs + ["rw"]:
                with rig.mounted(ours, option):
                    times[option].append(timed(EDIT, rig.mountpoint)[0])
                if option == "rw":
                    times["floor"].append(floors.replace_durably(plain))
            for _ in range(runs):
                with rig.mounted(ours):
                    times["parallel"].append(timed(PARALLEL_EDIT, rig.mountpoint)[0])
            for _ in range(3):
                seconds, _ = rig.portage(theirs, f"update {PORTAGE_SAMPLE}")
                times["portage"].append(seconds * 1000 / PORTAGE_SAMPLE)
            sample = " ".join(f"pkg{n}-1.0/RDEPEND" for n in range(PORTAGE_SAMPLE))
            answers = []
            for pkgdir in (ours, theirs):
                rig.check(pkgdir)
                with rig.mounted(pkgdir, "ro"):
                    answers.append(timed(f"grep libs/new {sample}", rig.mountpoint)[1])
            agree(*answers)
        took = {name: median(values) for name, values in times.items()}
        work = f"{kind}: `sed -i` on 1,000 and `sync`"
        at_most(work, took["rw"], "durable replacement", took["floor"], 2)
        faster(work, took["rw"], took["portage"], 20)
        at_most(work, took["rw"], "`nohistory`", took["nohistory"], 1.15)
        work = f"{kind}: 1,000 writers at once and `sync`"
        beside(work, took["parallel"], "durable replacement", took["floor"])
    memory(rig, "mass edits")


def one_large_save(
    rig: Rig, runs: int, kind: str, parent: Path, nth: int
) -> tuple[float, float]:
    """The time of a mount's `nth` save of a large package, and Portage's time.

    There is no `sync`, which would wait up to a second for the index's next `TIMESTAMP`.
    """
    ours, portage = [], []
    with rig.pkgdir(kind, 1, LARGE_PAYLOAD, parent) as pkgdir:
        for _ in range(runs):
            with rig.mounted(pkgdir):
                ours.append([timed(SAVE, rig.mountpoint)[0] for _ in range(nth)][-1])
            rig.check(pkgdir)
            os.sync()
            portage.append(rig.portage(pkgdir, "update 1")[0])
            os.sync()
    return median(ours), median(portage)


def large(rig: Rig, runs: int) -> None:
    for kind, goal in zip(FORMATS, (1.1, 2.5), strict=True):
        ours, portage = one_large_save(rig, runs, kind, rig.scratch, 1)
        faster(f"{kind}: one save in 256 MiB", ours, portage, goal)
    md5 = median(floors.md5(LARGE_PAYLOAD) for _ in range(runs))
    row("MD5 of 256 MiB", "", f"OpenSSL {duration(md5)}", "", "", False)
    if os.geteuid() == 0:
        with rig.xfs() as xfs:
            ours, portage = one_large_save(rig, runs, "xpak", xfs, 2)
        faster("xpak: second save in 256 MiB, on XFS", ours, portage, 10)
    else:
        row("xpak: second save in 256 MiB, on XFS", "needs root", "", "", "", False)
    memory(rig, "large saves")


def scale(rig: Rig, runs: int) -> None:
    for kind in FORMATS:
        times = defaultdict(list)
        with rig.pkgdir(kind, 5000) as small, rig.pkgdir(kind, 50_000) as big:
            pkgdirs = {5000: small, 50_000: big}
            # In turns, since a shared machine's speed drifts.
            for count in [5000, 50_000] * runs:
                expected = sorted(f"pkg{n}-1.0/RDEPEND" for n in range(0, count, 10))
                with rig.mounted(pkgdirs[count]) as mounting:
                    seconds, answer = timed(GREP, rig.mountpoint)
                agree(expected, answer)
                times["mount", count].append(mounting)
                times["grep", count].append(seconds)
            for count in (5000, 50_000, 5000):
                with rig.mounted(pkgdirs[count]):
                    times["mass edit", count].append(timed(EDIT, rig.mountpoint)[0])
            for pkgdir in pkgdirs.values():
                rig.check(pkgdir)
        for work in ("mount", "grep", "mass edit"):
            many, few = median(times[work, 50_000]), median(times[work, 5000])
            at_most(f"{kind}: {work}, 50,000", many, "5,000", few, 12)
    memory(rig, "50,000 packages")


def entries(rig: Rig, runs: int) -> None:
    for kind in FORMATS:
        took = {}
        for count in (6500, 65_000):
            values = {f"ENTRY_{number}": b"value\n" for number in range(count)}
            build = binhost.xpak if kind == "xpak" else binhost.gpkg
            package = rig.scratch / f"many{binhost.EXTENSIONS[kind]}"
            package.write_bytes(build(values | {"PF": b"many"}, b"payload"))
            times = []
            for _ in range(2 * runs + 1):
                with rig.mounted(package):
                    seconds, lines = timed("ls -l many | grep -c ENTRY", rig.mountpoint)
                agree([str(count)], lines)
                times.append(seconds)
            took[count] = median(times)
        work = f"{kind}: `ls -l` of 65,000 entries"
        at_most(work, took[65_000], "6,500", took[6500], 12)
    rig.peak_mib = 0


PARTS: dict[str, Callable[[Rig, int], None]] = {
    "query": query,
    "edit": edit,
    "large": large,
    "scale": scale,
    "entries": entries,
    "reindex": reindex,
    "sign": sign,
    "move": move,
    "deps": deps,
    "image": image,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    parser.add_argument("xpakfs", type=Path, help=argparse.SUPPRESS)
    parser.add_argument("--only", choices=PARTS, action="append", help="run this part")
    parser.add_argument("--runs", type=int, default=5, help="runs for each median")
    parser.add_argument("--dir", default="target", help="a directory with 8 GB free")
    arguments = parser.parse_args()

    print("| Work | xpakfs | Against | Ratio | Target |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory(prefix="bench-", dir=arguments.dir) as scratch:
        rig = Rig(arguments.xpakfs.resolve(), Path(scratch).resolve())
        for name in arguments.only or PARTS:
            PARTS[name](rig, arguments.runs)


if __name__ == "__main__":
    main()
