"""Runs and times the contenders in one scratch directory."""

import os
import shutil
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import binhost

HERE = Path(__file__).resolve().parent


def timed(command: str, cwd: Path) -> tuple[float, list[str]]:
    """The seconds that a shell command takes, and its lines in sorted order."""
    started = time.perf_counter()
    output = subprocess.check_output(
        ["bash", "-ec", command], cwd=cwd, env=os.environ | {"LC_ALL": "C"}
    )
    return time.perf_counter() - started, sorted(output.decode().splitlines())


def evict(*roots: Path) -> None:
    """Drops the contents of all files below the roots from the page cache."""
    os.sync()
    for path in (path for root in roots for path in root.rglob("*") if path.is_file()):
        with path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


class Rig:
    def __init__(self, xpakfs: Path, scratch: Path) -> None:
        self.xpakfs = xpakfs
        self.scratch = scratch
        self.mountpoint = scratch / "mount"
        self.mountpoint.mkdir()
        self.peak_mib = 0.0
        prefix = scratch / "portage"
        subprocess.run([HERE.parent / "portage-prefix", prefix], check=True)
        categories = "".join(f"{category}\n" for category in binhost.CATEGORIES)
        (prefix / "repo/profiles/categories").write_text(categories)

    @contextmanager
    def pkgdir(
        self, kind: str, count: int, payload: int = 32_000, parent: Path | None = None
    ) -> Iterator[Path]:
        root = (parent or self.scratch) / f"binpkgs-{time.monotonic_ns()}"
        binhost.write_pkgdir(root, kind, count, payload)
        os.sync()
        yield root
        shutil.rmtree(root)

    @contextmanager
    def mounted(self, source: Path, option: str = "rw") -> Iterator[float]:
        """Gives the seconds that mounting took, and notes the daemon's peak memory."""
        options = f"history={self.scratch}/history,{option}"
        started = time.perf_counter()
        subprocess.run(
            [self.xpakfs, "-o", options, source, self.mountpoint], check=True
        )
        seconds = time.perf_counter() - started
        try:
            yield seconds
            self.peak_mib = max(self.peak_mib, self.daemon_peak_mib())
        finally:
            subprocess.run(["fusermount3", "-uz", self.mountpoint], check=True)
            while self.daemon_peak_mib():
                time.sleep(0.01)

    @contextmanager
    def bindfs(self, plain: Path) -> Iterator[float]:
        """Mounts plain files through FUSE, and gives the seconds that mounting took."""
        started = time.perf_counter()
        subprocess.run(
            ["bindfs", "--no-allow-other", plain, self.mountpoint], check=True
        )
        try:
            yield time.perf_counter() - started
        finally:
            subprocess.run(["fusermount3", "-uz", self.mountpoint], check=True)

    def daemon_peak_mib(self) -> float:
        """Zero if there is no daemon."""
        for process in Path("/proc").glob("[0-9]*"):
            with suppress(OSError, IndexError):
                arguments = (process / "cmdline").read_text().split("\0")
                if arguments[0] == str(self.xpakfs) and arguments[-2] == str(
                    self.mountpoint
                ):
                    status = (process / "status").read_text()
                    return int(status.split("VmHWM:")[1].split()[0]) / 1024
        return 0

    def portage(self, pkgdir: Path, arguments: str) -> tuple[float, list[str]]:
        script = f'. portage/env; PKGDIR="$1" exec python "$2" {arguments}'
        output = subprocess.check_output(
            ["bash", "-ec", script, "bash", pkgdir, HERE / "peer.py"], cwd=self.scratch
        )
        seconds, *answer = output.decode().splitlines()
        return float(seconds), sorted(answer)

    def check(self, pkgdir: Path) -> None:
        subprocess.run([self.xpakfs, "check", pkgdir], check=True)

    @contextmanager
    def xfs(self) -> Iterator[Path]:
        """A filesystem with reflinks, on a loop device."""
        image, root = self.scratch / "xfs.img", self.scratch / "xfs"
        root.mkdir()
        timed(f"truncate -s 4G {image.name}; mkfs.xfs -q {image.name}", self.scratch)
        subprocess.run(["mount", "-o", "loop", image, root], check=True)
        try:
            yield root
        finally:
            subprocess.run(["umount", root], check=True)
            image.unlink()
