# Boots a folder in QEMU on Debian's cloud kernel, which is unpacked under build/, never installed.
# VPM_KERNEL_DEB names another kernel's package.

# Sets $kernel and $release.
unpack_kernel() {
    local package archive=${VPM_KERNEL_DEB:-}
    if [[ $archive ]]; then
        package=$(dpkg-deb --field "$archive" Package)
    else
        package=$(apt-cache depends linux-image-cloud-amd64 | awk '/Depends: linux-image/ {print $2}')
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

# boot ROOT INIT [FOLDER...]: the guest has no network. It sees ROOT, and the FOLDERs in it that may
# be other mounts, read-only under an overlay in memory. $scratch/job is its /job, which must write
# an exit status to /dev/ttyS1 and power off.
boot() {
    local root=$1 init=$2 folder virtiofsd=/usr/lib/qemu/virtiofsd accelerator=tcg status
    shift 2
    [[ $(uname -m) == x86_64 ]] || fail "only x86-64 kernels are booted here"
    apt-cache show linux-image-cloud-amd64 &>/dev/null || apt-get update -qq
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
    timeout --foreground "${VPM_QEMU_TIMEOUT:-3600}" qemu-system-x86_64 \
        -accel $accelerator -cpu max -smp 2 -m 4G -nodefaults -display none -nic none -no-reboot \
        -serial stdio -serial "file:$scratch/status" \
        -object memory-backend-memfd,id=memory,size=4G,share=on -numa node,memdev=memory \
        -chardev "socket,id=files,path=$scratch/files" -device vhost-user-fs-pci,chardev=files,tag=host \
        -kernel "$kernel/boot/vmlinuz-$release" -initrd "$scratch/initrd.cpio" \
        -append "console=ttyS0 quiet loglevel=0 panic=-1" </dev/null
    status=$(tr -dc 0-9 <"$scratch/status")
    [[ $status ]] || fail "the guest stopped before its job ended; see its output above"
    return "$status"
}
