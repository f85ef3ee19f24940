"""Adds packages to PKGDIR as emerge does after a build, but without the builds, which take long.

The arguments are the packages. One is added for each line of standard input.
"""

import sys
from pathlib import Path

import portage

bintree = portage.db[portage.root]["bintree"]
bintree.populate()
print("ready", flush=True)
for built, _ in zip(sys.argv[1:], sys.stdin):
    name = Path(built).name
    place = Path(bintree.pkgdir, "app-misc", name.partition("-")[0], name)
    cpv = f"app-misc/{name.rpartition('-')[0]}"
    assert bintree.inject(cpv, built, allocated_pkg_path=str(place))
