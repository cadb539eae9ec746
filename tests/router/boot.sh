#!/usr/bin/env bash
# Runs this folder's checks in QEMU, on Debian's full kernel with six emulated Intel igb cards.
#
#   sudo tests/router/boot.sh [PYTEST ARGUMENT...]
set -euo pipefail
script=$(readlink -f "$0")
source "${script%/*}/../install/common.sh"
source "${script%/*}/../install/guest.sh"

# Debian 12's own QEMU has no igb. That of its backports is unpacked under build/, and the machine's
# apt sources stay as they are.
use_backported_qemu() {
    local folder=$checkout/build/qemu state=$scratch/apt archive
    if [[ ! -d $folder ]]; then
        mkdir -p "$state"/{lists,archives}/partial
        printf "deb ${VPM_MIRROR:-http://deb.debian.org/debian} %s main\n" bookworm{,-backports} \
            >"$state/sources.list"
        local apt=(apt-get -qq -o APT::Sandbox::User=root -o "Dir::Cache=$state"
            -o "Dir::State::Lists=$state/lists" -o "Dir::Etc::SourceList=$state/sources.list"
            -o Dir::Etc::SourceParts=/dev/null -o Debug::NoLocking=1)
        "${apt[@]}" update
        "${apt[@]}" install --download-only --no-install-recommends -t bookworm-backports \
            qemu-system-x86 seabios
        for archive in "$state"/archives/*.deb; do dpkg-deb --extract "$archive" "$state/qemu"; done
        mkdir -p "${folder%/*}"
        mv "$state/qemu" "$folder"
    fi
    qemu=(env "LD_LIBRARY_PATH=$folder/usr/lib/x86_64-linux-gnu"
        "$folder/usr/bin/qemu-system-x86_64" -L "$folder/usr/share/seabios")
}

install_packages qemu-system-x86
[[ $(qemu-system-x86_64 -device help) == *'"igb"'* ]] || use_backported_qemu
default_kernel=linux-image-amd64

# A cable is a hub inside QEMU that has two cards on it, and nothing else. rig.py knows the addresses.
hardware=(-machine q35)
for cable in 0 1 2; do
    for end in 0 1; do
        name=$cable$end
        hardware+=(-netdev "hubport,id=end$name,hubid=$cable"
            -device "pcie-root-port,id=slot$name,chassis=$((1 + 2 * cable + end))"
            -device "igb,bus=slot$name,netdev=end$name,mac=02:00:00:00:0$cable:0$end,romfile=")
    done
done

# The files are not called test_*.py, so that the ordinary suite leaves them alone.
boot_pytest "igb bonding 8021q ipvlan" -o testpaths=tests/router -o 'python_files=check_*.py' -v "$@"
