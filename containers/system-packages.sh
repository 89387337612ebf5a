#!/usr/bin/env bash
# Usage: system-packages.sh [PACKAGE...]
# Installs the Debian or Ubuntu packages that are missing: a compiler for DOLFINx's forms, the
# libraries of gmsh's wheel, and EGL for pictures without a display; and any that are named.
set -euo pipefail

missing=()
for package in gcc libc6-dev make git libegl1 libgl1 libgl1-mesa-dri libglu1-mesa libgomp1 \
    libxcursor1 libxft2 libxinerama1 libxrender1 "$@"; do
    dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || missing+=("$package")
done
if ((${#missing[@]})); then
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}"
fi
