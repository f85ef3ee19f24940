"""Measures `-o image` beside GNU tar, ratarmount and archivemount, on real files."""

import os
import random
import shutil
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median

import binhost
from rig import Rig, timed
from table import agree, at_most, duration, memory, row

FILES = 50_000
BYTES = 600_000_000
# Each is the work, the command in the mount, tar's command and the target.
WORKS = (
    (
        "read the last file",
        'xargs -0 cat <"$DIR/last"',
        '-xO --null -T "$DIR/last"',
        1.5,
    ),
    ("`find`", "find .", "-t", 2),
    ("read every file", "find . -type f -exec cat {} +", "-xO", 5),
    ("read every file in random order", 'xargs -0 cat <"$DIR/random"', "-xO", 7),
)
PEERS = {
    "ratarmount": [
        f"{Path(sys.executable).parent}/ratarmount",
        "--index-file",
        ":memory:",
    ],
    "archivemount": ["archivemount", "-o", "readonly"],
}
# A peer is stopped when it has taken this many times as long as tar.
PATIENCE = 40


def real_files() -> list[str]:
    """Python, headers and data from this machine, without the largest files."""
    roots = [
        *Path("/usr/lib").glob("python3*"),
        Path("/usr/include"),
        Path("/usr/share"),
    ]
    sizes = {}
    for root in [*sorted(roots), Path("/usr/lib")]:
        for file in sorted(root.rglob("*")):
            if file.is_file() and not file.is_symlink() and os.access(file, os.R_OK):
                sizes[str(file)[1:]] = file.stat().st_size
    chosen = list(sizes)[:FILES]
    total = sum(sizes[path] for path in chosen)
    for path in sorted(chosen, key=lambda path: -sizes[path]):
        if total - sizes[path] < BYTES:
            break
        total -= sizes.pop(path)
    return [path for path in chosen if path in sizes]


def pack(directory: Path, files: list[str]) -> None:
    """Writes the payload alone and in a gpkg, and the lists that the commands read."""
    directory.mkdir()
    lists = {
        "all": files,
        "last": files[-1:],
        "random": random.Random(0).sample(files, len(files)),
    }
    for name, paths in lists.items():
        (directory / name).write_bytes(b"\0".join(map(os.fsencode, paths)))
    create = "tar -c --zstd --hard-dereference -C / --null -T all"
    timed(
        f"{create} -f plain.tar.zst; {create} -f image --transform s,^,image/,",
        directory,
    )
    package = binhost.gpkg(binhost.entries(0), (directory / "image").read_bytes())
    binhost.write_file(directory / "binpkgs/pkg.gpkg.tar", package)
    os.sync()


def run(
    command: str, directory: Path, cwd: Path, then: str = ">/dev/null"
) -> tuple[float, list[str]]:
    return timed(f"set -o pipefail; export DIR='{directory}'; {command} {then}", cwd)


def tar(arguments: str) -> str:
    return f'tar -f "$DIR/plain.tar.zst" {arguments}'


def ours(rig: Rig, directory: Path, command: str) -> float:
    with rig.mounted(directory / "binpkgs", "image") as mounting:
        return mounting + run(command, directory, rig.mountpoint / "pkg/image")[0]


@contextmanager
def peer_mounted(rig: Rig, peer: str, directory: Path) -> Iterator[float]:
    """Gives the seconds that mounting took, in which the peers read the whole archive."""
    started = time.perf_counter()
    command = [*PEERS[peer], str(directory / "plain.tar.zst"), str(rig.mountpoint)]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    try:
        yield time.perf_counter() - started
    finally:
        subprocess.run(["fusermount3", "-uz", rig.mountpoint], check=True)


def measure_peer(
    rig: Rig, peer: str, directory: Path, work: str, command: str, by_tar: float
) -> None:
    took = ratio = "failed"
    with peer_mounted(rig, peer, directory) as mounting:
        patient = f"timeout {PATIENCE * by_tar} bash -c '{command}'"
        seconds, status = run(
            patient, directory, rig.mountpoint, ">/dev/null && echo 0 || echo $?"
        )
    if status in (["0"], ["124"]):
        over = "" if status == ["0"] else "over "
        took = over + duration(mounting + seconds)
        ratio = f"{over}{(mounting + seconds) / by_tar:.1f}x"
    row(f"{peer}: {work}", "", took, ratio, "", False)


def check_answers(rig: Rig, directory: Path, files: list[str]) -> None:
    top = rig.mountpoint / "pkg/image"
    with rig.mounted(directory / "binpkgs", "image"):
        agree(sorted(files), timed("find . -type f -printf '%P\\n'", top)[1])
        content = run('xargs -0 cat <"$DIR/all"', directory, top, "| cksum")[1]
    agree(content, run(tar("-xO"), directory, directory, "| cksum")[1])


def image(rig: Rig, runs: int) -> None:
    files = real_files()
    whole, tenth = rig.scratch / "whole", rig.scratch / "tenth"
    pack(whole, files)
    pack(tenth, files[::10])
    check_answers(rig, whole, files)
    for name, paths in (("payload", files), ("a tenth", files[::10])):
        megabytes = sum(Path("/", path).stat().st_size for path in paths) / 1e6
        row(
            f"image: {name}",
            f"{len(paths):,} files, {megabytes:.0f} MB",
            "",
            "",
            "",
            False,
        )

    for work, command, arguments, target in WORKS:
        times = defaultdict(list)
        for _ in range(runs):
            times["tar"].append(run(tar(arguments), whole, whole)[0])
            times["whole"].append(ours(rig, whole, command))
            times["tenth"].append(ours(rig, tenth, command))
        took = {name: median(values) for name, values in times.items()}
        at_most(f"image: {work}", took["whole"], "tar", took["tar"], target)
        at_most(f"image: {work}", took["whole"], "a tenth", took["tenth"], 12)
        for peer in PEERS:
            measure_peer(rig, peer, whole, work, command, took["tar"])
    memory(rig, "images", 96)
    shutil.rmtree(whole)
    shutil.rmtree(tenth)
