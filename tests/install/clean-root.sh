#!/usr/bin/env bash
# Installs the last commit in fresh Debian roots, in each way that the docs describe, and runs it.
#
#   sudo tests/install/clean-root.sh [CHECK...]     default: all but `test`
#
#   demo      ./dev demo in a clone
#   test      ./dev test in a clone; VPM_TESTS names a part of the suite
#   packages  a wheel and a git URL, each with pip and with pipx; reporting without BCC
#   image     the Dockerfile, built by buildah; agents run from it with the Compose file's rights
#   services  the systemd units, under systemd in QEMU
#
# VPM_SUITE names the Debian release (bookworm), and VPM_MIRROR its mirror.
set -euo pipefail
script=$(readlink -f "$0")
source "${script%/*}/common.sh"
source "${script%/*}/guest.sh"
(($#)) || set -- demo packages image services
for check in "$@"; do
    [[ $check =~ ^(demo|test|packages|image|services)$ ]] || fail "no check is called $check"
done
base=$scratch/base
SYSTEM_PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin

make_base() {
    install_packages debootstrap git curl iproute2
    debootstrap --variant=minbase "${VPM_SUITE:-bookworm}" "$base" ${VPM_MIRROR:+"$VPM_MIRROR"} >/dev/null
    # It reaches the registries as this machine does.
    apt-config dump Acquire::http::Proxy Acquire::Check-Date Acquire::Check-Valid-Until \
        >"$base/etc/apt/apt.conf.d/99host"
    cp /etc/ssl/certs/ca-certificates.crt "$base/etc/host-certificates.crt"
    printf '[global]\ncert = /etc/host-certificates.crt\n' >"$base/etc/pip.conf"
    printf '127.0.0.1 localhost\n::1 localhost\n' >"$base/etc/hosts"
    git clone --quiet --no-hardlinks "$checkout" "$scratch/clone"
}

# The root is bound to itself because `ip netns exec` needs / to be a mount.
mount_system() {
    mount --bind "$root" "$root"
    mount -t proc proc "$root/proc"
    mount -t sysfs sys "$root/sys"
    mount --rbind /dev "$root/dev"
    mount -t tmpfs run "$root/run"
}

# Sets $root to a copy of the base, with a clone in /src/vpm.
fresh_root() {
    root=$scratch/$1
    cp -a "$base" "$root"
    mkdir "$root/src"
    cp -a "$scratch/clone" "$root/src/vpm"
    mount_system
}

inside() {
    chroot "$root" env -i HOME=/root LANG=C.UTF-8 DEBIAN_FRONTEND=noninteractive PATH=$SYSTEM_PATH \
        ${https_proxy:+"https_proxy=$https_proxy"} bash -euo pipefail -c "$1"
}

apt_install() {
    inside "apt-get update -qq; apt-get install -y -qq --no-install-recommends $*" >/dev/null
}

check_demo() {
    fresh_root demo
    inside "cd /src/vpm && ./dev demo"
}

check_test() {
    fresh_root test
    local data=${VPM_TEST_DATA:-$checkout/../shared/data}
    mkdir -p "$root/src/shared/data"
    [[ ! -d $data ]] || mount --bind -o ro "$data" "$root/src/shared/data"
    inside "cd /src/vpm && ./dev test -q ${VPM_TESTS:-}"
}

check_packages() {
    fresh_root packages
    apt_install python3-venv gcc libc6-dev git pipx
    inside '
        python3 -m venv /opt/pip-git && /opt/pip-git/bin/pip install -q git+file:///src/vpm
        /opt/pip-git/bin/pip wheel -q --no-deps --wheel-dir /wheels /src/vpm
        python3 -m venv /opt/pip-wheel && /opt/pip-wheel/bin/pip install -q /wheels/vpm-*.whl
        PIPX_HOME=/opt/pipx-git PIPX_BIN_DIR=/opt/pipx-git/bin pipx install git+file://localhost/src/vpm
        PIPX_HOME=/opt/pipx-wheel PIPX_BIN_DIR=/opt/pipx-wheel/bin pipx install /wheels/vpm-*.whl
        rm -r /src/vpm'
    apt_install python3-bpfcc iproute2 nftables
    for way in pip-wheel pip-git pipx-wheel pipx-git; do
        echo "-- $way"
        "${script%/*}/live-check.sh" "/tmp/$way" chroot "$root" env -i "PATH=/opt/$way/bin"
    done
    inside "cd /tmp && /opt/pipx-wheel/bin/vpm demo"
    echo "-- without BCC"
    inside "apt-get purge -y -qq python3-bpfcc libbpfcc" >/dev/null
    inside "cd /tmp/pip-wheel && /opt/pip-wheel/bin/vpm verify 1 2 && /opt/pip-wheel/bin/vpm report 1 2"
}

check_image() {
    install_packages buildah
    local buildah=(buildah --root "$scratch/images" --runroot "$scratch/run" --storage-driver vfs)
    local container rights
    export BUILDAH_ISOLATION=chroot
    container=$("${buildah[@]}" from scratch)
    "${buildah[@]}" add --quiet "$container" "$base" / >/dev/null
    "${buildah[@]}" commit --quiet "$container" localhost/base >/dev/null
    sed -E 's|^FROM debian:\S+|FROM localhost/base|' "$scratch/clone/Dockerfile" >"$scratch/Dockerfile"
    "${buildah[@]}" build --quiet --pull-never --network host --tag localhost/vpm \
        --file "$scratch/Dockerfile" "$scratch/clone" >/dev/null
    root=$("${buildah[@]}" mount "$("${buildah[@]}" from --pull-never localhost/vpm)")
    mount_system
    rights=$(sed -nE 's/^ *cap_add: \[(.*)\]/\L\1/p' "$scratch/clone/deploy/compose.yaml" | sed -E 's/(^|, )/,+/g')
    # shellcheck disable=SC2046
    "${script%/*}/live-check.sh" /tmp/stores chroot "$root" setpriv --bounding-set "-all$rights" \
        env -i $("${buildah[@]}" inspect --format '{{range .OCIv1.Config.Env}}{{.}} {{end}}' localhost/vpm)
}

check_services() {
    fresh_root services
    apt_install systemd procps iproute2 kmod curl
    # The documented steps, as they stand, but for those that need a running system.
    awk '/^## /{on = /^## systemd/} on && /^```$/{exit} on && inside; on && /^```sh/{inside = 1}' \
        "$scratch/clone/docs/guide/deploying.md" | sed 's/^sudo //; s/^apt-get install/& -y -qq/' >"$root/steps"
    inside "cd /src/vpm && source /steps" >/dev/null
    cp "${script%/*}/services-job.sh" "$scratch/job"
    cat >"$root/etc/systemd/system/job.service" <<'UNIT'
[Unit]
SuccessAction=poweroff-immediate
FailureAction=poweroff-immediate
[Service]
Type=oneshot
ExecStart=/bin/bash -c 'bash /job; echo $$? >/dev/ttyS1'
StandardOutput=tty
TTYPath=/dev/ttyS0
UNIT
    boot "$root" "/lib/systemd/systemd --unit=job.service --show-status=no"
}

make_base
for check in "$@"; do
    echo "== $check"
    "check_$check"
    echo "== $check passed"
done
