#!/usr/bin/env bash
# Runs the kernel tests in QEMU on Debian's cloud kernel: 6.1 on Debian 12.
#
#   sudo tests/install/qemu.sh [PYTEST ARGUMENT...]     default: -m kernel tests/kernel
set -euo pipefail
script=$(readlink -f "$0")
source "${script%/*}/common.sh"
source "${script%/*}/guest.sh"
(($#)) || set -- -m kernel tests/kernel
[[ -x $checkout/.venv/bin/pytest ]] || "$checkout/dev" test --version

cat >"$scratch/job" <<JOB
export PATH=$(printf %q "$checkout/.venv/bin"):/usr/sbin:/usr/bin:/sbin:/bin LANG=C.UTF-8 HOME=/root
export CI=$(printf %q "${CI:-}") ${VPM_TEST_DATA:+VPM_TEST_DATA=$(printf %q "$VPM_TEST_DATA")}
mount -t proc proc /proc
mount -t sysfs sys /sys
mount -t devtmpfs dev /dev
mkdir -p /dev/shm /dev/pts
mount -t devpts pts /dev/pts
for folder in /run /dev/shm; do mount -t tmpfs memory \$folder; done
ln -s /proc/self/fd /dev/fd
ln -s /proc/self/fd/0 /dev/stdin
modprobe tun
ip link set lo up
cd $(printf %q "$checkout")
echo "Linux \$(uname -r)"
pytest -p no:cacheprovider --color=no --basetemp /dev/shm/tests $(printf '%q ' "$@")
echo \$? >/dev/ttyS1
/busybox poweroff -f
JOB
boot / "/bin/bash /job" /usr "$checkout" "${VPM_TEST_DATA:-$checkout/../shared}"
