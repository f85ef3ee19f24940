"""The least that a job can take on this machine, whoever does it."""

import hashlib
import os
import time
from pathlib import Path


def replace_durably(pkgdir: Path) -> float:
    """The seconds to write, sync and rename a copy of each package, and sync its directory."""
    contents = {path: path.read_bytes() for path in sorted(pkgdir.glob("*/*/*"))}
    started = time.perf_counter()
    for path, content in contents.items():
        file = os.open(f"{path}.new", os.O_WRONLY | os.O_CREAT)
        os.write(file, content)
        os.fsync(file)
        os.close(file)
        os.rename(f"{path}.new", path)
        directory = os.open(os.path.dirname(path), os.O_RDONLY)
        os.fsync(directory)
        os.close(directory)
    return time.perf_counter() - started


def md5(size: int) -> float:
    """The seconds to hash bytes that are already in memory."""
    content = os.urandom(size)
    started = time.perf_counter()
    hashlib.md5(content).digest()
    return time.perf_counter() - started
