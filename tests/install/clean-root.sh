#!/usr/bin/env bash
# Installs the last commit in fresh Debian roots, in each way that the docs describe, and runs it.
#
#   sudo ./dev test-install [CHECK...]     default: all but `test`
#
#   deb       the package: the one command, an upgrade, removal and a purge
#   wheel     the one wheel, by the guide's steps and with no compiler: the one command
#   release   the package, on a Debian 12 whose Python is then upgraded to Debian 13's
#   demo      ./dev demo in a clone
#   test      ./dev test in a clone; VPM_TESTS names a part of the suite
#   packages  a wheel and a git URL, each with pip and with pipx; reporting without BCC
#   image     the Dockerfile, built by buildah; agents run from it with the Compose file's rights
#   services  the package's units and an upgrade, under systemd in QEMU
#
# VPM_SUITE names the Debian releases, and VPM_MIRROR their mirror. By default `deb` and `wheel` run
# on bookworm and trixie, and the rest on bookworm. Bare roots are kept in build/roots.
set -euo pipefail
script=$(readlink -f "$0")
source "${script%/*}/common.sh"
source "${script%/*}/guest.sh"
(($#)) || set -- deb wheel release demo packages image services
for check in "$@"; do
    [[ $check =~ ^(deb|wheel|release|demo|test|packages|image|services)$ ]] || fail "no check is called $check"
done
SYSTEM_PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin

# Sets $base to a bare root of $suite, which no check writes to.
make_base() {
    base=$checkout/build/roots/$suite
    if [[ ! -d $base ]]; then
        mkdir -p "${base%/*}"
        debootstrap --variant=minbase "$suite" "$scratch/$suite" ${VPM_MIRROR:+"$VPM_MIRROR"} >/dev/null
        mv "$scratch/$suite" "$base"
    fi
    # It reaches the registries as this machine does.
    apt-config dump Acquire::http::Proxy Acquire::Check-Date Acquire::Check-Valid-Until \
        >"$base/etc/apt/apt.conf.d/99host"
    cp /etc/ssl/certs/ca-certificates.crt "$base/etc/host-certificates.crt"
    printf '[global]\ncert = /etc/host-certificates.crt\n' >"$base/etc/pip.conf"
    printf '127.0.0.1 localhost\n::1 localhost\n' >"$base/etc/hosts"
}

# Puts in /src/vpm/dist the one wheel and the one package, and in /later a later version of that.
add_packages() {
    local built=$scratch/built wheel
    if [[ ! -d $built ]]; then
        wheel=$("$scratch/clone/deploy/wheel.sh" "$built/dist")
        mkdir "$built/later"
        dpkg-deb --raw-extract "$("$scratch/clone/deploy/debian/build.sh" "$wheel")" "$built/tree"
        sed -i 's/^Version: .*/&+later/' "$built/tree/DEBIAN/control"
        echo "# later" >>"$built/tree/usr/share/vpm/agent.toml"
        dpkg-deb -Znone --build "$built/tree" "$built/later/vpm.deb" >/dev/null
    fi
    cp -r "$built/dist" "$root/src/vpm/"
    cp -r "$built/later" "$root/"
}

# follow HEADING: runs the first block of commands in that section of the guide, as it stands.
follow() {
    awk -v heading="$1" '/^#+ / && !inside {on = $0 == heading} on && inside && /^```$/ {exit}
        on && inside; on && /^```sh/ {inside = 1}' "$scratch/clone/docs/guide/deploying.md" |
        sed -E 's/^sudo //; s/^apt(-get)? install/apt-get install -y -qq/' >"$root/steps"
    [[ -s $root/steps ]] || fail "the guide has no commands under $1"
    inside "apt-get update -qq; cd /src/vpm && source /steps" >/dev/null
}

one_command() {
    "${script%/*}/one-command.sh" "$1" chroot "$root" env -i "PATH=${2:-$SYSTEM_PATH}"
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
    root=$scratch/$1-$suite
    mkdir "$root"{,.changes,.work}
    mount -t overlay -o "volatile,lowerdir=$base,upperdir=$root.changes,workdir=$root.work" root "$root"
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

check_deb() {
    local state="find /var/lib/vpm /etc/vpm -type f -exec sha256sum {} + | sort"
    fresh_root deb
    add_packages
    follow "## The Debian package"
    inside "id vpm; python3 --version; dpkg --verify vpm; vpm-agent --config /etc/vpm/agent.toml --check >/dev/null"
    one_command 1
    echo "-- an upgrade"
    inside "echo '# edited' >>/etc/vpm/agent.toml; $state >/before; grep -q ledger.db /before"
    apt_install /later/vpm.deb
    inside "dpkg-query -W vpm | grep +later; $state | diff /before -"
    one_command 2
    echo "-- a purge"
    inside "$state | grep /var/lib >/before; apt-get purge -y -qq vpm | grep 'kept the receipts'"
    inside "[[ ! -e /usr/lib/vpm && ! -e /etc/vpm ]]; sha256sum --quiet --check /before"
}

check_wheel() {
    fresh_root wheel
    add_packages
    follow "## The wheel"
    inside "python3 --version; basename /src/vpm/dist/*.whl; id vpm; [[ ! -e /usr/bin/gcc ]]"
    inside "grep ^ExecStart=/opt/vpm/bin/vpm-agent /etc/systemd/system/vpm-agent.service"
    one_command 1 /opt/vpm/bin
}

check_release() {
    fresh_root release
    add_packages
    follow "## The Debian package"
    one_command 1
    inside "sed -i s/$suite/trixie/ /etc/apt/sources.list"
    apt_install python3 python3-bpfcc
    inside "python3 --version | grep -F 3.13; ls /usr/lib/vpm/lib/python3.13/site-packages/vpm/__pycache__"
    one_command 2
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
    add_packages
    follow "## The Debian package"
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

install_packages debootstrap git curl iproute2 nftables
git clone --quiet --no-hardlinks "$checkout" "$scratch/clone"
for check in "$@"; do
    suites=bookworm
    [[ $check != deb && $check != wheel ]] || suites+=" trixie"
    for suite in ${VPM_SUITE:-$suites}; do
        echo "== $check on $suite"
        make_base
        "check_$check"
        echo "== $check on $suite passed"
    done
done
