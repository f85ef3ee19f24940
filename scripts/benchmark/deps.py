"""`xpakfs check --deps --with INDEX` beside a plain `check`, and as the binhost grows."""

import gzip
import subprocess
import time
from contextlib import suppress
from pathlib import Path
from statistics import median

import binhost
from rig import Rig
from table import agree, at_most, memory

SMALL, LARGE = 5000, 50_000
STANZAS = 20_000
NEEDLE = "RDEPEND needs dev-libs/needle, and no package has that name; add that package"


def write_base(path: Path) -> None:
    """An index that meets every need of the generated packages but dev-libs/needle."""
    blocks = [f"PACKAGES: {STANZAS}\nTIMESTAMP: {binhost.MTIME}\nVERSION: 0\n"]
    for number in range(STANZAS):
        values = binhost.entries(number)
        fields = {key: values[key].decode() for key in binhost.IN_STANZA.split()}
        fields["CPV"] = f"{binhost.full_name(number)}-2.0\n"
        if number == STANZAS - 1:
            fields |= {"CPV": "dev-libs/old-1\n", "PROVIDES": fields["REQUIRES"]}
        blocks.append("".join(f"{key}: {value}" for key, value in fields.items()))
    path.write_bytes(gzip.compress("\n".join(blocks).encode(), 6))


def check(rig: Rig, *arguments: str | Path) -> tuple[float, list[str]]:
    """The seconds that a check takes, and its findings. Notes its peak memory."""
    output = rig.scratch / "findings"
    started = time.perf_counter()
    with output.open("w") as file:
        process = subprocess.Popen([rig.xpakfs, "check", *arguments], stdout=file)
    while process.poll() is None:
        # A process that has ended has no VmHWM.
        with suppress(IndexError):
            status = Path(f"/proc/{process.pid}/status").read_text()
            peak_mib = int(status.split("VmHWM:")[1].split()[0]) / 1024
            rig.peak_mib = max(rig.peak_mib, peak_mib)
        time.sleep(0.01)
    seconds = time.perf_counter() - started
    findings = [line.partition(": ")[2] for line in output.read_text().splitlines()]
    if process.returncode != bool(findings):
        raise SystemExit("check failed")
    return seconds, findings


def deps(rig: Rig, runs: int) -> None:
    base = rig.scratch / "base.gz"
    write_base(base)

    def with_base(pkgdir: Path, count: int) -> float:
        seconds, findings = check(rig, "--deps", "--with", base, pkgdir)
        agree([NEEDLE] * (count // 10), findings)
        return seconds

    plain, small = [], []
    with rig.pkgdir("xpak", SMALL, payload=100) as pkgdir:
        for _ in range(runs):
            plain.append(check(rig, pkgdir)[0])
            small.append(with_base(pkgdir, SMALL))
    work = f"check --deps of {SMALL:,}, with {STANZAS:,} stanzas"
    at_most(work, median(small), "check", median(plain), 1.5)

    # One run, because most of it goes into unpacking 50,000 saved environments.
    rig.peak_mib = 0
    with rig.pkgdir("xpak", LARGE, payload=100) as pkgdir:
        large = with_base(pkgdir, LARGE)
    work = f"check --deps of {LARGE:,}"
    at_most(work, large, f"{SMALL:,} packages", median(small), 12)
    memory(rig, work, 128)
