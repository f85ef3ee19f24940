# shellcheck shell=bash

# Waits until a command succeeds. The limit only ends a test that would otherwise hang.
eventually() {
    local deadline=$((SECONDS + 120))
    until "$@"; do
        if ((SECONDS > deadline)); then
            echo "never happened: $*" >&2
            return 1
        fi
        sleep 0.05
    done
}
