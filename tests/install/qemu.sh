#!/usr/bin/env bash
# Runs the kernel tests in QEMU on Debian's cloud kernel: 6.1 on Debian 12.
#
#   sudo tests/install/qemu.sh [PYTEST ARGUMENT...]     default: -m kernel tests/kernel
set -euo pipefail
script=$(readlink -f "$0")
source "${script%/*}/common.sh"
source "${script%/*}/guest.sh"
(($#)) || set -- -m kernel tests/kernel
boot_pytest tun "$@"
