#!/usr/bin/env bash
# Installs Debian packages, as root or through sudo. Fails, and says so, where neither is possible.
set -euo pipefail

as_root=(env DEBIAN_FRONTEND=noninteractive)
if [ "$(id -u)" != 0 ]; then
    if ! command -v sudo >/dev/null || ! { sudo -n true 2>/dev/null || { [ -t 0 ] && sudo -v; }; }; then
        echo "Cannot install without root: $*" >&2
        exit 1
    fi
    as_root=(sudo "${as_root[@]}")
fi
echo "Installing $*"
"${as_root[@]}" apt-get update -qq
"${as_root[@]}" apt-get install -qq --yes --no-install-recommends "$@" >/dev/null
