#!/usr/bin/env bash
# Runs a script with one MooseFS mounted twice, on moosefs/one and moosefs/two, as by two hosts.
# The caller provides network, mount and pid namespaces, whose end is the end of the servers.
# The script may call `eventually`, `mtimes_agree`, and `connect NAME` for one more host.
set -euo pipefail

if [[ -n $(ip -o address) ]]; then
    echo "this needs a network namespace of its own" >&2
    exit 1
fi

# MooseFS refuses loopback addresses. Both ends of this link are in the namespace.
address=192.0.2.1
ip link add name near type veth peer name far
ip address add $address/32 dev near
for link in lo near far; do
    ip link set dev $link up
done

# shellcheck source=tests/system/writers/eventually.sh
source "${0%/*}/eventually.sh"

listens() {
    [[ -n $(ss -Hltn "src $address:$1") ]]
}

has_space() {
    (($(stat -f -c %a "$1") > 0))
}

connect() {
    hosts+=("$1")
    mkdir "$dir/$1"
    mfsmount -f -c /dev/null -H "$address" -B "$address" -L "$address" "$dir/$1" &>>"$dir/log" &
    eventually mountpoint -q "$dir/$1"
}

# A client tells the master of a write's time a moment late. Until then, other clients may see an
# mtime that is a second behind.
mtimes_agree() {
    local host
    [[ -z $(
        for host in "${hosts[@]}"; do
            find "$dir/$host" -type f -printf '%P %T@\n' | sort | md5sum
        done | uniq | tail -n +2
    ) ]]
}

hosts=()
dir=$PWD/moosefs
mkdir "$dir"
mount -t tmpfs none "$dir"
mkdir "$dir"/{master,chunkserver,chunks}
trap '(($? == 0)) || cat "$dir/log" >&2' EXIT
printf 'MFSM NEW' >"$dir/master/metadata.mfs"
echo "$address / rw,alldirs,maproot=0" >"$dir/exports"
echo "$dir/chunks" >"$dir/disks"
common="WORKING_USER = root
WORKING_GROUP = root
NICE_LEVEL = 0
DISABLE_OOM_KILLER = 0"

cat >"$dir/master.cfg" <<END
$common
DATA_PATH = $dir/master
EXPORTS_FILENAME = $dir/exports
TOPOLOGY_FILENAME = /dev/null
MATOML_LISTEN_HOST = $address
MATOCS_LISTEN_HOST = $address
MATOCL_LISTEN_HOST = $address
END
mfsmaster -f -c "$dir/master.cfg" &>>"$dir/log" &
eventually listens 9420
eventually listens 9421

cat >"$dir/chunkserver.cfg" <<END
$common
DATA_PATH = $dir/chunkserver
HDD_CONF_FILENAME = $dir/disks
MASTER_HOST = $address
BIND_HOST = $address
CSSERV_LISTEN_HOST = $address
END
mfschunkserver -f -c "$dir/chunkserver.cfg" &>>"$dir/log" &

connect one
connect two
eventually has_space "$dir/one"

# shellcheck source=/dev/null
source "$1"
