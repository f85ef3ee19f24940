"""Unpacks each package's entries into PACKAGE.entries, with Portage's own readers."""

import sys
from pathlib import Path

import portage
import portage.gpkg
import portage.xpak

for package in sys.argv[1:]:
    if package.endswith(".gpkg.tar"):
        entries = portage.gpkg.gpkg(portage.settings, None, package).get_metadata()
    else:
        stored = portage.xpak.tbz2(package).get_data()
        entries = {name.decode(): value for name, value in stored.items()}
    folder = Path(f"{package}.entries")
    folder.mkdir()
    for name, value in entries.items():
        (folder / name).write_bytes(value)
