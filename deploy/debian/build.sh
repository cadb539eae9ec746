#!/usr/bin/env bash
# Makes the Debian package from a wheel, beside it, and prints its name.
#
#   deploy/debian/build.sh WHEEL [UV ARGUMENT...]     such as --index-url URL
#
# Debian 12's Python libraries are too old, so the package holds its own, in a virtual environment
# with a site-packages for each release's Python. One file then serves both releases, and goes on
# working when a router moves from one to the next. constraints.txt pins them.
# VPM_DEB_VERSION overrides its version, and DEBFULLNAME and DEBEMAIL name its maintainer.
set -euo pipefail
umask 022
PYTHONS=(3.11 3.13)
GLIBC_MINOR=28

here=$(readlink -f "${0%/*}")
wheel=$(readlink -f "${1:?name a wheel, which ./dev wheel builds}")
shift
root=$(mktemp -d)
trap 'rm -rf "$root"' EXIT
chmod 755 "$root"
home=$root/usr/lib/vpm

# Each commit's package is an upgrade of those before it.
version() {
    local release commit
    IFS=- read -r _ release _ <<<"${wheel##*/}"
    commit=$(TZ=UTC git -c safe.directory='*' -C "$here" log -1 --format=+%cd.g%h \
        --date=format-local:%Y%m%d%H%M%S 2>/dev/null) || true
    echo "${VPM_DEB_VERSION:-$release$commit}"
}

# Under sudo, that of the user who ran it.
git_setting() {
    local home
    home=$(getent passwd "${SUDO_USER:-}" | cut -d: -f6) || true
    HOME=${home:-${HOME:-}} git -c safe.directory='*' -C "$here" config "$1" 2>/dev/null || true
}

maintainer() {
    local name=${DEBFULLNAME:-} address=${DEBEMAIL:-$(git_setting user.email)}
    if [[ $address =~ ^(.*[^ ])?\ *\<(.*)\>$ ]]; then
        name=${name:-${BASH_REMATCH[1]}} address=${BASH_REMATCH[2]}
    fi
    [[ $name ]] || name=$(git_setting user.name)
    [[ $address ]] || echo "the package gives no address; set DEBEMAIL, or git's user.email" >&2
    printf '%s <%s>' "${name:-Local build}" "${address:-nobody@invalid}" | tr '\n' ' '
}

add_libraries() {
    local python site
    for python in "${PYTHONS[@]}"; do
        site=$home/lib/python$python/site-packages
        python3 -m uv pip install --quiet --target "$site" --link-mode copy --only-binary :all: \
            --python-version "$python" --python-platform "$(uname -m)-manylinux_2_$GLIBC_MINOR" \
            --constraint "$here/../../constraints.txt" "$@" "$wheel"
        rm -rf "${site:?}"/{bin,.lock} "$site"/vpm-*.dist-info/{direct_url,uv_cache}.json
        find "$site" -type d -name tests -prune -exec rm -r {} +
    done
    chmod -R u=rwX,go=rX "$home"
}

add_commands() {
    local command module
    mkdir -p "$home/bin" "$root/usr/bin"
    printf 'home = /usr/bin\ninclude-system-site-packages = false\n' >"$home/pyvenv.cfg"
    ln -s /usr/bin/python3 "$home/bin/python3"
    sed -n 's/^\(\S*\) = \(\S*\):main$/\1 \2/p' "$home"/lib/python"$PYTHONS"/*/vpm-*/entry_points.txt |
        while read -r command module; do
            printf '%s\n' '#!/usr/lib/vpm/bin/python3' 'import sys' "from $module import main" \
                'if __name__ == "__main__":' '    sys.exit(main())' >"$root/usr/bin/$command"
            chmod 755 "$root/usr/bin/$command"
        done
}

add_files() {
    local files=$home/lib/python$PYTHONS/site-packages/vpm/deploy unit
    # Debian 12 reads units from /usr/lib too, and its /lib is a link to that.
    mkdir -p "$root"/usr/lib/systemd/system "$root"/usr/share/{vpm,doc/vpm}
    for unit in "$files"/systemd/*.service; do
        sed 's|/opt/vpm/bin|/usr/bin|' "$unit" >"$root/usr/lib/systemd/system/${unit##*/}"
    done
    install -D -m 644 "$files/systemd/vpm.sysusers" "$root/usr/lib/sysusers.d/vpm.conf"
    install -D -m 644 "$files/systemd/60-vpm.conf" "$root/usr/lib/sysctl.d/60-vpm.conf"
    cp -r "$files"/{agent.toml,systemd/services.env,prometheus,grafana} "$root/usr/share/vpm/"
    cp -r "$here"/../../{README.md,docs} "$root/usr/share/doc/vpm/"
    { cat "$here/copyright"; (cd "$home/lib" && printf '  %s\n' */site-packages/*.dist-info); } \
        >"$root/usr/share/doc/vpm/copyright"
    chmod -R u=rwX,go=rX "$root/usr/share"
}

add_control() {
    local glibc=$GLIBC_MINOR
    [[ $wheel =~ -manylinux_2_([0-9]+)_ ]] || { echo "$wheel is not a manylinux wheel" >&2; exit 2; }
    ((BASH_REMATCH[1] < glibc)) || glibc=${BASH_REMATCH[1]}
    mkdir "$root/DEBIAN"
    sed "s/@VERSION@/$version/; s/@ARCHITECTURE@/$architecture/; s/@GLIBC@/2.$glibc/
         s/@SIZE@/$(du -sk "$root" | cut -f1)/" "$here/control" >"$root/DEBIAN/control"
    echo "Maintainer: $(maintainer)" >>"$root/DEBIAN/control"
    install -m 755 "$here"/{postinst,prerm,postrm} "$root/DEBIAN/"
    install -m 644 "$here/triggers" "$root/DEBIAN/"
    (cd "$root" && find usr -type f -print0 | sort -z | xargs -0 md5sum) >"$root/DEBIAN/md5sums"
}

version=$(version) architecture=$(dpkg --print-architecture)
add_libraries "$@"
add_commands
add_files
add_control
package=${wheel%/*}/vpm_${version}_$architecture.deb
dpkg-deb --root-owner-group -Zzstd --build "$root" "$package" >/dev/null
echo "$package"
