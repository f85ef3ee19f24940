"""Prints each of the given gpkgs or indexes that Portage's own readers refuse or misread.

portage_mutants.py gpkg FILE...
portage_mutants.py index ORIGINAL FILE...
"""

import codecs
import sys
import tarfile

import portage
import portage.gpkg
from _emerge.actions import load_emerge_config

NUMBERS = {"BUILD_ID", "BUILD_TIME", "SIZE"}
LISTS = {"IUSE", "KEYWORDS", "RDEPEND", "USE"}
WORDS = {"CHOST", "CPV", "EAPI", "PATH", "SLOT", "repository"}
DIGESTS = {"MD5", "SHA1"}

tree = load_emerge_config().target_config.trees["bintree"]


def unpacks(path):
    package = portage.gpkg.gpkg(portage.settings, None, path)
    package.get_metadata()
    package._verify_binpkg()
    with tarfile.open(path) as container:
        package._get_inner_tarinfo(container, "image")
    return True


def stanzas(lines):
    index = tree._new_pkgindex()
    index.read(lines)
    int(index.header["TIMESTAMP"])
    if not tree._pkgindex_version_supported(index):
        return []
    return sorted(index.packages, key=lambda stanza: stanza["PATH"])


def means_the_same(stanza, original):
    return (
        all(int(stanza[key]) == int(original[key]) for key in NUMBERS)
        and all(stanza[key].split() == original[key].split() for key in LISTS)
        and all(stanza[key] == original[key] for key in WORDS)
        and all(stanza.get(key) in (None, "", original[key]) for key in DIGESTS)
    )


def reads_as_original(path):
    """A PKGDIR's index is read as text, and a binhost's is decoded line by line."""
    with open(sys.argv[2], encoding="utf-8") as original:
        originals = stanzas(original)
    with (
        open(path, encoding="utf-8", errors="replace") as local,
        open(path, "rb") as remote,
    ):
        readings = [
            stanzas(local),
            stanzas(codecs.iterdecode(remote, "utf-8", "replace")),
        ]
    return all(
        means_the_same(stanza, original)
        for reading in readings
        for stanza, original in zip(reading, originals, strict=True)
    )


portage.util.noiselimit = -2
is_accepted = {"gpkg": unpacks, "index": reads_as_original}[sys.argv[1]]
for path in sys.argv[2:]:
    try:
        is_refused = not is_accepted(path)
    except Exception:  # noqa: BLE001 (emerge stops at any of them)
        is_refused = True
    if is_refused:
        print(path)
