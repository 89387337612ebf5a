#!/usr/bin/env bash
# Runs a command with DOLFINx's complex build. The official images start in real mode.
if switch=$(command -v dolfinx-complex-mode); then
    . "$switch"
fi
exec "$@"
