#!/usr/bin/env bash
# An NFS 4.2 client is cut off during two saves, another saves the same packages meanwhile, and they
# are joined again. The save of `early` has yet to check its package, and that of `late` has done so.
# Each package has an index of its own. A command waits for the lost lock meanwhile.
set -euo pipefail
# shellcheck source=tests/system/guest/nfs.sh
source "${0%/*}/nfs.sh"

serve
connect lost 4.2
connect other 4.2
start other
start lost poll=0
mkdir -p stopped/mnt
ln -s ../lost/binpkgs stopped/binpkgs
# This daemon stops at its attempt to exchange the files, which comes just before the rename.
start stopped rw strace -f -qq -o trace -e trace=renameat2 -e inject=renameat2:signal=STOP:when=1

# On NFS, flock takes the kind of lock that Portage does.
exec {index}>other/binpkgs/early/.Packages.portage_lockfile
flock "$index"
cp /etc/passwd lost/mnt/early-1.0/LOST {index}>&- &
early=$!
cp /etc/passwd stopped/mnt/late-1.0/LOST {index}>&- &
late=$!
eventually grep -q 'waiting for the lock' lost.log
eventually grep -q 'stopped by SIGSTOP' trace
strace -f -qq -o "$job/locking" -e trace=fcntl xpakfs move -o nohistory \
    --rule 'move dev-libs/old dev-libs/new' other/binpkgs/early >&2 {index}>&- &
command=$!
eventually grep -qs EAGAIN "$job/locking"

ip link set to-lost down
exec {index}>&-
wait "$command"
cp /etc/passwd other/mnt/early-1.0/OTHER
cp /etc/passwd other/mnt/late-1.0/OTHER
sync other/mnt
ip link set to-lost up
read -r thread _ <trace
kill -CONT "$thread"

wait "$early" && echo "early is saved"
wait "$late" || echo "late has failed"
sync lost/mnt
sync stopped/mnt || echo "and so has sync"

# A client that has a package open replaces it in these two steps. A read in between gets through.
package=export/binpkgs/late/app-misc/late/late-1.0-1.xpak
mv $package ${package%/*}/.nfs1
ls lost/binpkgs/late/app-misc/late
{ sleep 0.2 && mv ${package%/*}/.nfs1 $package; } &
read -r flags <lost/mnt/late-1.0/USE
echo "$flags"
wait $!
finish
