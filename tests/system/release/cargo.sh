#!/usr/bin/env bash
# Stands in for cargo, and notes how each build was asked for. Unless XPAKFS_FULL_RELEASE is set,
# a build only shows that all crates are there, and takes the binary that is being tested.
set -euo pipefail

[[ $1 == build ]] || exec "$REAL_CARGO" "$@"
echo "$* jobs=${CARGO_BUILD_JOBS-} flags=${RUSTFLAGS-}" >>"$BUILD_LOG"
[[ -z ${XPAKFS_FULL_RELEASE-} ]] || exec "$REAL_CARGO" "$@"

CARGO_HOME=$BUILD_LOG.home "$REAL_CARGO" tree --frozen >/dev/null
out=$CARGO_TARGET_DIR/${CARGO_BUILD_TARGET-}/release
mkdir -p "$out"
strip -o "$out/xpakfs" "$TESTED_BINARY"
