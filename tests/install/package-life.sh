# package-life.sh PACKAGE FOLDER: installs, upgrades, removes and purges the package with dpkg, on an
# overlay of this machine that is mounted in FOLDER. Run it in a mount namespace of its own.
set -euxo pipefail
mount -t tmpfs memory "$2"
mkdir "$2"/{changes,work,root}
mount -t overlay -o "lowerdir=/,upperdir=$2/changes,workdir=$2/work" root "$2/root"
mount --rbind /dev "$2/root/dev"
mount -t proc proc "$2/root/proc"
# With an empty /run, the package's scripts find no systemd to talk to.
for folder in run etc/vpm var/lib/vpm; do rm -rf "${2:?}/root/$folder"; done
mkdir "$2/root/run"
cp "$1" "$2/root/vpm.deb"

chroot "$2/root" bash -euxo pipefail <<'STEPS'
dpkg --install /vpm.deb
[[ $(stat -c %U:%a /var/lib/vpm/domain) == vpm:750 && -z $(dpkg --verify vpm) ]]
grep -x 'ExecStart=/usr/bin/vpm-agent .*' /usr/lib/systemd/system/vpm-agent.service
cmp /etc/vpm/agent.toml /usr/share/vpm/agent.toml
runuser -u vpm -- /usr/lib/vpm/bin/python3 -I -c '
import os, vpm.protocol.native as native
assert native.__cached__.startswith("/usr/lib/vpm/") and os.path.exists(native.__cached__)
native.load("engine")'
[[ ! -e /etc/systemd/system/multi-user.target.wants/vpm-agent.service ]]

mkdir /var/lib/vpm/hop-1
for file in /var/lib/vpm/{hop-1/receipts,domain/domain.key} /etc/vpm/{agent.toml,sla.txt}; do
    echo mine >>$file
    sha256sum $file >>/before
done
dpkg --install /vpm.deb
sha256sum --check /before
dpkg --remove vpm
sha256sum --check /before
[[ ! -e /usr/lib/vpm && ! -e /usr/bin/vpm ]]
dpkg --purge vpm
grep -v agent.toml /before | sha256sum --check
[[ ! -e /etc/vpm/agent.toml ]]
id vpm
STEPS
echo passed
