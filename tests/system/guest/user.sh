#!/usr/bin/env bash
# An ordinary user mounts, edits and undoes. `foo` keeps its edit, and `bar` does not.
set -euo pipefail

install -d -o nobody -g nogroup /home/user /home/user/mnt
cp -a binpkgs /home/user
chown -R nobody:nogroup /home/user/binpkgs
(
    cd /home/user
    HOME=$PWD setpriv --reuid nobody --regid nogroup --clear-groups bash -ec '
        xpakfs binpkgs mnt
        findmnt -no FSTYPE mnt
        sed -i s/ssl/kept/ mnt/foo-1.0/USE
        sed -i s/ssl/undone/ mnt/bar-1.0/USE
        cat mnt/bar-1.0/USE
        xpakfs undo mnt/bar-1.0 >&2
        cat mnt/bar-1.0/USE
        sync mnt
        fusermount3 -u mnt'
)
rm -r binpkgs
cp -a /home/user/binpkgs .
