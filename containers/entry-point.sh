#!/usr/bin/env bash
# The demo image's entry point: run-demos.sh, as the owner of the folder for the results.
set -euo pipefail

read -r owner group < <(stat -c '%u %g' "$RESULTS")
if ((EUID == 0 && owner != 0)); then
    exec setpriv --reuid "$owner" --regid "$group" --clear-groups "$0" "$@"
fi
if [[ ! -w $RESULTS ]]; then
    echo "User $EUID cannot write to the folder that is mounted at $RESULTS, which belongs to user" \
        "$owner. Docker creates a missing folder as root: create it yourself first." >&2
    exit 1
fi
exec "$(dirname "$0")/run-demos.sh" "$@"
