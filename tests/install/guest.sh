# Boots a folder in QEMU on one of Debian's kernels, which is unpacked under build/, never installed.
# VPM_KERNEL names another kernel's metapackage, and VPM_KERNEL_DEB the file of its package.

# A job may change these before it boots.
default_kernel=linux-image-cloud-amd64
qemu=(qemu-system-x86_64)
hardware=()

# Sets $kernel and $release.
unpack_kernel() {
    local package archive=${VPM_KERNEL_DEB:-} wanted=${VPM_KERNEL:-$default_kernel}
    if [[ $archive ]]; then
        package=$(dpkg-deb --field "$archive" Package)
    else
        apt-cache show "$wanted" &>/dev/null || apt-get update -qq
        package=$(apt-cache depends "$wanted" | awk '/Depends: linux-image/ {print $2}') ||
            fail "apt knows no kernel called $wanted; name a metapackage, such as $default_kernel"
    fi
    kernel=$checkout/build/kernels/$package
    if [[ ! -d $kernel ]]; then
        [[ $archive ]] || (cd "$scratch" && apt-get -qq -o APT::Sandbox::User=root download "$package")
        dpkg-deb --extract "${archive:-$(echo "$scratch/$package"_*.deb)}" "$scratch/kernel"
        [[ -e $scratch/kernel/lib ]] || ln -s usr/lib "$scratch/kernel/lib"
        depmod --basedir "$scratch/kernel" "$(ls "$scratch/kernel/lib/modules")"
        mkdir -p "${kernel%/*}"
        mv "$scratch/kernel" "$kernel"
    fi
    release=$(ls "$kernel/lib/modules")
}

# pack_initrd INIT
pack_initrd() {
    local initrd=$scratch/initrd order module
    mkdir -p "$initrd"/{bin,modules,host,memory,root}
    cp /bin/busybox "$initrd/bin/"
    cp "$scratch/job" "$initrd/"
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
mount -t overlay -o lowerdir=/host/root,upperdir=/memory/upper,workdir=/memory/work root /root
mkdir -p /root/usr/lib/modules
mount -o bind /host/modules /root/usr/lib/modules
cp /job /bin/busybox /root/
exec switch_root /root $1
INIT
    chmod +x "$initrd/init"
    (cd "$initrd" && find . | cpio --quiet --create --format newc) >"$scratch/initrd.cpio"
}

# boot ROOT INIT [FOLDER...]: no network leaves the guest. It sees ROOT, and the FOLDERs in it that
# may be other mounts, read-only under an overlay in memory. $scratch/job is its /job, which must
# write an exit status to /dev/ttyS1 and power off.
boot() {
    local root=$1 init=$2 folder virtiofsd=/usr/lib/qemu/virtiofsd accelerator=tcg status
    shift 2
    [[ $(uname -m) == x86_64 ]] || fail "only x86-64 kernels are booted here"
    install_packages qemu-system-x86 busybox-static cpio kmod
    [[ -x $virtiofsd ]] || { install_packages virtiofsd && virtiofsd=/usr/libexec/virtiofsd; }
    unpack_kernel
    pack_initrd "$init"

    mkdir -p "$scratch"/shared/{root,modules}
    mount --bind -o ro "$root" "$scratch/shared/root"
    mount --bind -o ro "$kernel/lib/modules" "$scratch/shared/modules"
    for folder in "$@"; do
        [[ ! -d $folder ]] || mount --bind -o ro "$folder" "$scratch/shared/root$(readlink -f "$folder")"
    done
    $virtiofsd --socket-path="$scratch/files" -o source="$scratch/shared" -o cache=always \
        -o sandbox=chroot -o log_level=err 2>"$scratch/virtiofsd.log" &
    children+=($!)
    wait_for "virtiofsd to start" test -S "$scratch/files"

    # A /dev/kvm without hardware virtualisation behind it (PVM) cannot boot a stock kernel.
    [[ -w /dev/kvm ]] && grep -qwE 'vmx|svm' /proc/cpuinfo && accelerator=kvm
    # An emulator pays dearly for retpolines, and for a fifth level of page tables.
    local faster="mitigations=off no5lvl"
    timeout --foreground "${VPM_QEMU_TIMEOUT:-3600}" "${qemu[@]}" "${hardware[@]}" \
        -accel $accelerator -cpu max -smp 2 -m 4G -nodefaults -display none -nic none -no-reboot \
        -serial stdio -serial "file:$scratch/status" \
        -object memory-backend-memfd,id=memory,size=4G,share=on -numa node,memdev=memory \
        -chardev "socket,id=files,path=$scratch/files" -device vhost-user-fs-pci,chardev=files,tag=host \
        -kernel "$kernel/boot/vmlinuz-$release" -initrd "$scratch/initrd.cpio" \
        -append "console=ttyS0 quiet loglevel=0 panic=-1 $faster" </dev/null
    status=$(tr -dc 0-9 <"$scratch/status")
    [[ $status ]] || fail "the guest stopped before its job ended; see its output above"
    return "$status"
}

# boot_pytest MODULES ARGUMENT...: runs this checkout's pytest in a guest that has loaded MODULES.
boot_pytest() {
    local modules=$1
    shift
    [[ -x $checkout/.venv/bin/pytest ]] || "$checkout/dev" test --version
    # The guest cannot keep what it compiles, and is slow at it.
    "$checkout/.venv/bin/python" -m compileall -q "$checkout/agent/vpm"
    mkdir -p "$checkout/build"
    "$checkout/.venv/bin/python" -P "$checkout/agent/vpm/capture/kernel/compiler.py" \
        "$checkout/bpf/vpm.c" >"$checkout/build/programs.json"
    cat >"$scratch/job" <<JOB
export PATH=$(printf %q "$checkout/.venv/bin"):/usr/sbin:/usr/bin:/sbin:/bin LANG=C.UTF-8 HOME=/root
export CI=$(printf %q "${CI:-}") ${VPM_TEST_DATA:+VPM_TEST_DATA=$(printf %q "$VPM_TEST_DATA")}
mount -t proc proc /proc
mount -t sysfs sys /sys
mount -t tracefs trace /sys/kernel/tracing
mount -t devtmpfs dev /dev
mkdir -p /dev/shm /dev/pts
mount -t devpts pts /dev/pts
for folder in /run /dev/shm; do mount -t tmpfs memory \$folder; done
ln -s /proc/self/fd /dev/fd
ln -s /proc/self/fd/0 /dev/stdin
modprobe --all $modules
ip link set lo up
cd $(printf %q "$checkout")
echo "Linux \$(uname -r)"
PYTHONPATH=tests pytest -p support.guest -p no:cacheprovider --color=no --basetemp /dev/shm/tests $(printf '%q ' "$@")
echo \$? >/dev/ttyS1
/busybox poweroff -f
JOB
    boot / "/bin/bash /job" /usr "$checkout" "${VPM_TEST_DATA:-$checkout/../shared}"
}
