#!/usr/bin/env bash
# Usage: run-demos.sh [NAME [ARGUMENT...]]
# Runs one demo, such as l_bend, or all of them. Results go to $RESULTS, by default ./results.
set -euo pipefail
demos=$(cd "$(dirname "$0")/../demos" && pwd)

scripts=("$demos"/demo_*.py)
if (($#)); then
    if [[ ! -f $demos/demo_$1.py ]]; then
        names=("${scripts[@]##*/demo_}")
        echo "Unknown demo '$1'. The demos are: ${names[*]%.py}" >&2
        exit 2
    fi
    scripts=("$demos/demo_$1.py")
    shift
fi
for script in "${scripts[@]}"; do
    echo "== ${script##*/}"
    "${PYTHON:-python3}" "$script" --output "${RESULTS:-results}" "$@"
done
