# What the install checks share. Sourcing this restarts the script in a mount namespace of its own,
# so that no mount outlives it and the scratch folder is removed only when none is left in it.

fail() {
    echo "${script##*/}: $*" >&2
    exit 2
}

((EUID == 0)) || fail "this needs root; run it with sudo"
if [[ ! ${VPM_SCRATCH:-} ]]; then
    scratch=$(mktemp -d /var/tmp/vpm-check.XXXXXX)
    chmod 755 "$scratch"
    trap 'rm -rf --one-file-system "$scratch"' EXIT
    VPM_SCRATCH=$scratch unshare --mount --propagation private bash "$script" "$@"
    exit
fi
scratch=$VPM_SCRATCH
unset VPM_SCRATCH
checkout=$(readlink -f "${script%/*}/../..")
PATH=$PATH:/usr/sbin:/sbin
children=()
trap 'kill "${children[@]}" 2>/dev/null || true; wait' EXIT

install_packages() {
    local package missing=()
    for package in "$@"; do
        [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] ||
            missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}"
}

# wait_for WHAT COMMAND...
wait_for() {
    local what=$1
    shift
    for _ in {1..600}; do
        "$@" && return
        sleep 0.1
    done
    fail "gave up waiting for $what"
}
