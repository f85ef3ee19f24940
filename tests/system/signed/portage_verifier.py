"""Prints each gpkg that Portage refuses when it requires signatures."""

import sys

import portage
import portage.gpkg
from portage.exception import PortageException

for package in sys.argv[1:]:
    try:
        portage.gpkg.gpkg(portage.settings, None, package)._verify_binpkg()
    except (PortageException, BrokenPipeError):
        print(package)
