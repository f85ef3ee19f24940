#!/usr/bin/env bash
# writers.sh VERSION EDITS: three NFS clients edit at once, while Portage on a fourth adds packages.
# Each adds EDITS entries to the package `shared`, and saves each of its own packages once.
set -euo pipefail
# shellcheck source=tests/system/guest/nfs.sh
source "${0%/*}/nfs.sh"
version=$1 edits=$2

serve
for client in one two three portage; do
    connect $client "$version"
done
coproc portage {
    # shellcheck source=/dev/null
    source "$job/env"
    PKGDIR=/srv/portage/binpkgs exec python3 "${0%/*}/portage_builds.py" "$job"/built/*
}
# shellcheck disable=SC2154 # coproc sets it
portage_id=$portage_PID
exec {builds}>&"${portage[1]}"
for client in one two three; do
    start $client
done
read -r <&"${portage[0]}"

edit() {
    local number
    for ((number = 1; number <= edits; number++)); do
        echo "$1" >"$1/mnt/shared-1.0/$1$number"
        echo "$1" >>"$1/mnt/$1$number-1.0/USE"
        [[ $1 != one ]] || echo >&"$builds"
    done
    sync "$1/mnt"
}
editors=()
for client in one two three; do
    edit $client &
    editors+=($!)
done
for process in "${editors[@]}" "$portage_id"; do
    wait "$process"
done

# A command must not trust what its client has cached either.
echo last >one/mnt/shared-1.0/LAST
sync one/mnt
XDG_STATE_HOME=/srv/two/state xpakfs move --rule 'move dev-libs/old dev-libs/new' \
    two/binpkgs/app-misc/shared >&2
eventually grep -q dev-libs/new one/mnt/shared-1.0/RDEPEND
eventually test -e three/mnt/shared-1.0/LAST
finish
