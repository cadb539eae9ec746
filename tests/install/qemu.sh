#!/usr/bin/env bash
# Runs the kernel tests in QEMU on Debian's cloud kernel: 6.1 on Debian 12.
#
#   sudo tests/install/qemu.sh [PYTEST ARGUMENT...]     default: -m kernel tests/kernel
#
# The kernel is unpacked under build/ and never installed. The guest has no network, and sees this
# machine's files read-only, under an overlay in memory. VPM_KERNEL_DEB names another kernel.
set -euo pipefail
script=$(readlink -f "$0")
# shellcheck source=tests/install/common.sh
source "${script%/*}/common.sh"
[[ $(uname -m) == x86_64 ]] || fail "this script boots x86-64 kernels only"
(($#)) || set -- -m kernel tests/kernel

virtiofsd_package=()
apt-cache show virtiofsd 2>/dev/null | grep -q ^Version && virtiofsd_package=(virtiofsd)
install_packages qemu-system-x86 busybox-static cpio kmod "${virtiofsd_package[@]}"
[[ -x $checkout/.venv/bin/pytest ]] || "$checkout/dev" test --version

cache=$checkout/build/kernels
mkdir -p "$cache"
if [[ ${VPM_KERNEL_DEB:-} ]]; then
    package=$(dpkg-deb --field "$VPM_KERNEL_DEB" Package)
else
    apt-cache show linux-image-cloud-amd64 &>/dev/null || apt-get update -qq
    package=$(apt-cache depends linux-image-cloud-amd64 | awk '/Depends: linux-image/ {print $2}')
fi
kernel=$cache/$package
if [[ ! -d $kernel ]]; then
    [[ ${VPM_KERNEL_DEB:-} ]] || (cd "$scratch" && apt-get -qq -o APT::Sandbox::User=root download "$package")
    dpkg-deb --extract "${VPM_KERNEL_DEB:-$(echo "$scratch"/*.deb)}" "$scratch/kernel"
    [[ -e $scratch/kernel/lib ]] || ln -s usr/lib "$scratch/kernel/lib"
    depmod --basedir "$scratch/kernel" "$(ls "$scratch/kernel/lib/modules")"
    mv "$scratch/kernel" "$kernel"
fi
release=$(ls "$kernel/lib/modules")

initrd=$scratch/initrd
mkdir -p "$initrd"/{bin,modules,host,memory,root}
cp /bin/busybox "$initrd/bin/"
modprobe --dirname "$kernel" --set-version "$release" --show-depends --all virtio_pci virtiofs overlay |
    awk '$1 == "insmod" && !seen[$2]++ {printf "%02d %s\n", NR, $2}' |
    while read -r order module; do cp "$module" "$initrd/modules/$order-${module##*/}"; done
cat >"$initrd/init" <<INIT
#!/bin/busybox sh
set -e
/bin/busybox --install -s /bin
for module in /modules/*; do insmod "\$module"; done
mount -t virtiofs -o ro host /host
mount -t tmpfs memory /memory
mkdir /memory/upper /memory/work
mount -t overlay -o lowerdir=/host,upperdir=/memory/upper,workdir=/memory/work root /root
cp /job /bin/busybox /root/
exec switch_root /root /bin/bash /job
INIT
cat >"$initrd/job" <<JOB
export PATH=$(printf %q "$checkout/.venv/bin"):/usr/sbin:/usr/bin:/sbin:/bin LANG=C.UTF-8 HOME=/root
export CI=$(printf %q "${CI:-}") ${VPM_TEST_DATA:+VPM_TEST_DATA=$(printf %q "$VPM_TEST_DATA")}
mount -t proc proc /proc
mount -t sysfs sys /sys
mount -t devtmpfs dev /dev
mkdir -p /dev/shm /dev/pts /lib/modules
mount -t devpts pts /dev/pts
for folder in /run /dev/shm; do mount -t tmpfs memory \$folder; done
ln -s /proc/self/fd /dev/fd
ln -s /proc/self/fd/0 /dev/stdin
mount --bind $(printf %q "$kernel/lib/modules") /lib/modules
/busybox mknod /dev/tun c 10 200 && mkdir -p /dev/net && mv /dev/tun /dev/net/
ip link set lo up
cd $(printf %q "$checkout")
echo "Linux \$(uname -r)"
pytest -p no:cacheprovider --basetemp /dev/shm/tests $(printf '%q ' "$@")
echo \$? >/dev/ttyS1
/busybox poweroff -f
JOB
chmod +x "$initrd/init"
(cd "$initrd" && find . | cpio --quiet --create --format newc) >"$scratch/initrd.cpio"

mkdir "$scratch/host"
mount --bind -o ro / "$scratch/host"
for folder in /usr "$checkout" "${VPM_TEST_DATA:-$checkout/../shared}"; do
    [[ ! -d $folder ]] || mount --bind -o ro "$folder" "$scratch/host$(readlink -f "$folder")"
done
virtiofsd=/usr/libexec/virtiofsd
[[ -x $virtiofsd ]] || virtiofsd=/usr/lib/qemu/virtiofsd
$virtiofsd --socket-path="$scratch/files" -o source="$scratch/host" -o cache=always \
    -o sandbox=chroot -o log_level=err &
children+=($!)
wait_for "virtiofsd to start" test -S "$scratch/files"

# A /dev/kvm without hardware virtualisation behind it (PVM) cannot boot a stock kernel.
accelerator=tcg
[[ -w /dev/kvm ]] && grep -qwE 'vmx|svm' /proc/cpuinfo && accelerator=kvm
timeout --foreground "${VPM_QEMU_TIMEOUT:-3600}" qemu-system-x86_64 \
    -accel $accelerator -cpu max -smp 2 -m 4G \
    -nodefaults -display none -nic none -no-reboot -serial stdio -serial "file:$scratch/status" \
    -object memory-backend-memfd,id=memory,size=4G,share=on -numa node,memdev=memory \
    -chardev "socket,id=files,path=$scratch/files" -device vhost-user-fs-pci,chardev=files,tag=host \
    -kernel "$kernel/boot/vmlinuz-$release" -initrd "$scratch/initrd.cpio" \
    -append "console=ttyS0 quiet loglevel=2 panic=-1" </dev/null
status=$(tr -dc 0-9 <"$scratch/status")
[[ $status ]] || fail "the guest stopped before the tests ended; see its output above"
exit "$status"
