"""Adds packages to PKGDIR as emerge does after a build, but without the builds, which take long.

The arguments are the packages. One is added for each line of standard input.
"""

import errno
import sys
from pathlib import Path

import portage


def add(bintree, built):
    place = Path(bintree.pkgdir, "app-misc", built.name.partition("-")[0], built.name)
    cpv = f"app-misc/{built.name.rpartition('-')[0]}"
    while True:
        try:
            assert bintree.inject(cpv, str(built), allocated_pkg_path=str(place))
            return
        except OSError as error:
            # On NFS 3, Portage fails if any holder removes the lock file that it has just opened.
            if error.errno != errno.ESTALE or not built.exists():
                raise


bintree = portage.db[portage.root]["bintree"]
bintree.populate()
print("ready", flush=True)
for package, _ in zip(sys.argv[1:], sys.stdin):
    add(bintree, Path(package))
