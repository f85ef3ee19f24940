# shellcheck shell=bash
# For scripts in the guest: an NFS server that exports a copy of ./binpkgs, and clients with caches
# of their own. The client NAME has SOURCE at /srv/NAME/binpkgs, and xpakfs at /srv/NAME/mnt.

job=$PWD
clients=()

# shellcheck source=tests/system/writers/eventually.sh
source "${BASH_SOURCE[0]%/*}/../writers/eventually.sh"

# Gives the present network namespace the services that NFS 3 needs for locks.
start_lock_services() {
    mount -t tmpfs none /var/lib/nfs
    mkdir -p /run/rpcbind /var/lib/nfs/{sm,sm.bak,v4recovery}
    rpcbind
    rpc.statd --no-notify 2>/dev/null
}

# A client that is silent for ten seconds loses its NFS 4 locks.
serve() {
    modprobe -a nfsd nfsv3 nfsv4 veth loop crc32c_generic ext4
    rm -f /etc/resolv.conf
    mkdir -p /srv
    mount -t tmpfs --make-shared none /srv
    mkdir /srv/export
    mkfs.ext4 -q -O ^has_journal /srv/disk 64M &>/dev/null
    mount /srv/disk /srv/export
    cp -a binpkgs /srv/export
    cd /srv || return
    start_lock_services
    : >/var/lib/nfs/etab
    mount -t nfsd nfsd /proc/fs/nfsd
    exportfs -i -o rw,no_root_squash,no_subtree_check,fsid=0 192.0.2.0/24:/srv/export
    rpc.mountd
    rpc.nfsd --lease-time 10 --grace-time 10 8
    echo Y >/proc/fs/lockd/nlm_end_grace
    trap 'tail -n 20 /srv/*.log >&2' EXIT
}

# connect NAME VERSION. Without a network namespace and a host name each, the clients would share
# their caches, and the server would take them for one.
connect() {
    local name=$1 version=$2 server=192.0.2.$((4 * ${#clients[@]} + 1)) path=/binpkgs
    local address=192.0.2.$((4 * ${#clients[@]} + 2))
    [[ $version != 3 ]] || path=/srv/export$path
    clients+=("$name")
    mkdir -p "/srv/$name"/{binpkgs,mnt}
    ip -batch - <<<"netns add $name
        link add name to-$name up type veth peer name server netns $name
        address add $server/30 dev to-$name"
    ip -netns "$name" -batch - <<<"address add $address/30 dev server
        link set server up
        link set lo up"
    nsenter --net="/run/netns/$name" unshare --uts --mount --propagation unchanged bash -ec "
        $(declare -f start_lock_services)
        echo $name >/proc/sys/kernel/hostname
        if [[ $version == 3 ]]; then mount -t tmpfs none /run; start_lock_services; fi
        mount -t nfs -o vers=$version $server:$path /srv/$name/binpkgs"
}

# start NAME [OPTIONS [WRAPPER...]] mounts xpakfs on a client.
start() {
    XDG_STATE_HOME=/srv/$1/state "${@:3}" xpakfs -f -o "${2:-rw}" "$1/binpkgs" "$1/mnt" 2>"$1.log" &
    daemons+=($!)
    eventually mountpoint -q "$1/mnt"
}

# Ends every xpakfs, and leaves what the server holds in ./binpkgs, and the logs beside it.
finish() {
    local daemon
    umount -a -t fuse.xpakfs
    for daemon in "${daemons[@]}"; do
        wait "$daemon"
    done
    umount -a -t nfs,nfs4
    rm -r "$job/binpkgs"
    cp -a /srv/export/binpkgs /srv/*.log "$job"
}
