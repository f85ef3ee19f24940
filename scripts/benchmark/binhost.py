"""Generates multi-instance PKGDIRs that are shaped like public binhosts."""

import bz2
import functools
import gzip
import hashlib
import os
import random
import struct
import tarfile
from collections.abc import Iterable
from pathlib import Path

import zstandard

Entries = dict[str, bytes]

CATEGORIES = [f"cat-{number:02}" for number in range(100)]
CHOST = "x86_64-pc-linux-gnu"
EXTENSIONS = {"xpak": ".xpak", "gpkg": ".gpkg.tar"}
MTIME = 1_750_000_000
# Portage tells how an xpak's payload is compressed by its first bytes.
ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
ARCHES = "alpha arm arm64 hppa loong m68k mips ppc ppc64 riscv s390 sparc x86"
IN_STANZA = (
    "BDEPEND BUILD_ID BUILD_TIME DEFINED_PHASES DEPEND EAPI IUSE KEYWORDS LICENSE "
    "PROVIDES RDEPEND REQUIRES USE"
)


@functools.cache
def environment(seed: int) -> bytes:
    """Like a real one, about 100 KB of shell that compresses to 20 KB."""
    rng = random.Random(seed)
    words = [rng.randbytes(rng.randrange(2, 6)).hex() for _ in range(600)]
    lines = (
        f'declare -- V_{rng.choice(words)}="{" ".join(rng.choices(words, k=4))}"\n'
        for _ in range(2050)
    )
    return bz2.compress("".join(lines).encode())


def full_name(number: int) -> str:
    return f"{CATEGORIES[number % len(CATEGORIES)]}/pkg{number}"


def entries(number: int) -> Entries:
    """Package `number`'s 28 entries. Every tenth depends on dev-libs/needle."""
    rng = random.Random(number)

    def atoms(count: int) -> str:
        return " ".join(
            f">={full_name(rng.randrange(5000))}-1.{rng.randrange(30)}"
            for _ in range(count)
        )

    needle = " dev-libs/needle" if number % 10 == 0 else ""
    text = {
        "BDEPEND": atoms(4),
        "BUILD_ID": "1",
        "BUILD_TIME": str(MTIME + number),
        "CATEGORY": CATEGORIES[number % len(CATEGORIES)],
        "CBUILD": CHOST,
        "CFLAGS": "-O2 -pipe -march=x86-64-v3",
        "CHOST": CHOST,
        "CXXFLAGS": "-O2 -pipe -march=x86-64-v3",
        "DEFINED_PHASES": "compile configure install prepare test",
        "DEPEND": atoms(6),
        "DESCRIPTION": f"Generated package number {number}",
        "EAPI": "8",
        "FEATURES": "binpkg-multi-instance buildpkg sandbox strict userpriv " * 6,
        "HOMEPAGE": f"https://example.org/pkg{number}",
        "INHERITED": "multilib toolchain-funcs flag-o-matic meson",
        "IUSE": "doc ssl static-libs test abi_x86_32 abi_x86_64",
        "IUSE_EFFECTIVE": f"amd64 {ARCHES} doc ssl static-libs test prefix " * 8,
        "KEYWORDS": "amd64 " + " ".join(f"~{arch}" for arch in ARCHES.split()),
        "LDFLAGS": "-Wl,-O1 -Wl,--as-needed",
        "LICENSE": "MIT",
        "PF": f"pkg{number}-1.0",
        "PROVIDES": f"x86_64: libpkg{number}.so.1",
        "RDEPEND": f"dev-libs/old {atoms(8)}{needle}",
        "REQUIRES": "x86_64: ld-linux-x86-64.so.2 libc.so.6 libm.so.6",
        "SLOT": "0",
        "USE": "abi_x86_64 amd64 elibc_glibc kernel_linux ssl",
        "repository": "gentoo",
    }
    values = {name: f"{value}\n".encode() for name, value in text.items()}
    return values | {"environment.bz2": environment(number % 50)}


def xpak(values: Entries, payload: bytes) -> bytes:
    index, offset = b"", 0
    for name, value in values.items():
        index += struct.pack(">I", len(name)) + name.encode()
        index += struct.pack(">II", offset, len(value))
        offset += len(value)
    blob = b"XPAKPACK" + struct.pack(">II", len(index), offset) + index
    blob += b"".join(values.values()) + b"XPAKSTOP"
    return payload + blob + struct.pack(">I", len(blob)) + b"STOP"


def tar(folder: str, members: Entries) -> bytes:
    parts = []
    for name, content in members.items():
        info = tarfile.TarInfo(f"{folder}/{name}")
        info.size, info.mtime = len(content), MTIME
        parts += [info.tobuf(tarfile.USTAR_FORMAT), content, bytes(-len(content) % 512)]
    length = sum(map(len, parts)) + 1024
    return b"".join([*parts, bytes(1024 + -length % tarfile.RECORDSIZE)])


def gpkg(values: Entries, payload: bytes) -> bytes:
    # As a stream, like Portage, so that the frame does not state its size.
    stream = zstandard.ZstdCompressor(write_checksum=True).compressobj()
    metadata = stream.compress(tar("metadata", values)) + stream.flush()
    members = {"gpkg-1": b"", "metadata.tar.zst": metadata, "image.tar.zst": payload}
    manifest = "".join(
        f"DATA {name} {len(content)} BLAKE2B {hashlib.blake2b(content).hexdigest()}"
        f" SHA512 {hashlib.sha512(content).hexdigest()}\n"
        for name, content in members.items()
    )
    top = f"{values['PF'].decode().strip()}-1"
    return tar(top, members | {"Manifest": manifest.encode()})


def write_file(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)
    os.utime(path, (MTIME, MTIME))


def write_pkgdir(root: Path, kind: str, count: int, payload_size: int = 32_000) -> None:
    payload = ZSTD_MAGIC + os.urandom(max(payload_size - len(ZSTD_MAGIC), 0))
    blocks = [f"CHOST: {CHOST}\nPACKAGES: {count}\nTIMESTAMP: {MTIME}\nVERSION: 0\n"]
    for number in range(count):
        values = entries(number)
        content = (xpak if kind == "xpak" else gpkg)(values, payload)
        category = CATEGORIES[number % len(CATEGORIES)]
        path = f"{category}/pkg{number}/pkg{number}-1.0-1{EXTENSIONS[kind]}"
        write_file(root / path, content)
        fields = {key: values[key].decode().strip() for key in IN_STANZA.split()} | {
            "CPV": f"{category}/pkg{number}-1.0",
            "MD5": hashlib.md5(content).hexdigest(),
            "PATH": path,
            "SHA1": hashlib.sha1(content).hexdigest(),
            "SIZE": str(len(content)),
        }
        lines = [*sorted(fields.items()), ("MTIME", MTIME), ("REPO", "gentoo")]
        blocks.append("".join(f"{key}: {value}\n" for key, value in lines))
    index = "".join(f"{block}\n" for block in blocks).encode()
    write_file(root / "Packages", index)
    write_file(root / "Packages.gz", gzip.compress(index, 6))


def write_plain_files(root: Path, numbers: Iterable[int]) -> None:
    for number in numbers:
        for name, value in entries(number).items():
            write_file(root / f"pkg{number}-1.0" / name, value)
