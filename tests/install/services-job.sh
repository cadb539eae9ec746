# Runs under systemd in the guest of `clean-root.sh services`, with the units installed.
set -euo pipefail
units=(vpm-agent vpm-server vpm-collector)
key=/var/lib/vpm/domain/domain.key
trap '(($? == 0)) || journalctl --no-pager --lines 80 "${units[@]/#/--unit=}"' EXIT
property() { systemctl show --value --property "$2" "$1"; }
# As root, as in the guide.
export VPM_DIR=/var/lib/vpm/domain
eventually() {
    for _ in {1..240}; do
        eval "$1" && return
        sleep 1
    done
    echo "never true: $1"
    return 1
}
# reads UNIT FILE: with the user and the mounts of the unit's running process.
reads() {
    nsenter --mount --target "$(property "$1" MainPID)" setpriv --reuid vpm --regid vpm --clear-groups \
        cat "$2" &>/dev/null
}
key_is_hidden() {
    reads vpm-server "$key"
    reads vpm-agent /etc/vpm/agent.toml
    if reads vpm-agent "$key"; then echo "the agent can read the domain's key"; exit 1; fi
    echo "the agent cannot read the domain's key, $1"
}

echo "Linux $(uname -r), $(systemctl --version | head -n 1)"
echo 1 >/proc/sys/net/ipv6/conf/default/disable_ipv6
ip link add eth1 up type veth peer name eth2
ip link set eth2 up
ip address add 198.18.0.1/24 dev eth1
ip neighbour add 198.18.0.2 lladdr 02:00:00:00:00:02 dev eth1

cat >/etc/vpm/agent.toml <<'SETTINGS'
domain = "X"
hop = [{iface = "eth1", hop_id = 4, peer_hop = 3}, {iface = "eth2", hop_id = 5, peer_hop = 6},
       {iface = "late", hop_id = 7, domain = "Y"}]
SETTINGS
# As a trial with sudo leaves them.
mkdir -m 700 /var/lib/vpm/{hop-4,ledger}

systemctl start vpm-agent
vpm keygen --domain X --url https://127.0.0.1:9478 \
    --hop 4=/var/lib/vpm/hop-4 --hop 5=/var/lib/vpm/hop-5
vpm keygen --dir /tmp/n --domain N --url https://127.0.0.1:9488 --hop 6=/tmp/n/hop-6
vpm peer add /tmp/n/N.card
printf 'VPM_SERVE_FLAGS=--listen [::]:9478\nVPM_COLLECT_FLAGS=--window 1min\n' >/etc/vpm/services.env
systemctl start vpm-server vpm-collector
echo "all three are ready"
ip link add late up type bridge
eventually "curl -s 127.0.0.1:9477/metrics | grep -E '^vpm_attached.*\"7\".* 1(\.0)?$'"
echo "the agent took up an interface that came late"
key_is_hidden "which was made after it started"
grep -E '^(Uid|CapEff|Seccomp):' "/proc/$(property vpm-agent MainPID)/status"

for n in {1..100}; do echo "$n" >/dev/udp/198.18.0.2/9; done
eventually "curl -s 127.0.0.1:9477/metrics | grep -E '^vpm_packets_total.*\"in\".* 100(\.0)?$'"
vpm peer add --dir /tmp/n /var/lib/vpm/domain/X.card
eventually "vpm collect --dir /tmp/n --once &>/dev/null; vpm receipts /tmp/n/collected/hop5 | grep ^batch >/dev/null"
echo "a peer pulled batches from the server"
eventually "curl -s 127.0.0.1:9480/metrics | grep '^vpm_collect_lag_seconds{hop=\"5\"}'"

for unit in "${units[@]}"; do
    process=$(property "$unit" MainPID)
    systemctl reload "$unit"
    petted=$(property "$unit" WatchdogTimestampMonotonic)
    eventually "((\$(property $unit WatchdogTimestampMonotonic) > petted))"
    [[ $(property "$unit" MainPID) == "$process" && $(property "$unit" NRestarts) == 0 ]]
    echo "$unit reloaded, and pets its watchdog"
done

eventually "curl -sf 127.0.0.1:9482 >/dev/null && curl -sf 127.0.0.1:9481 >/dev/null"
eventually "curl -s 127.0.0.1:9477/metrics | grep '^vpm_domain_counted_timestamp_seconds'"
ls -l /var/lib/vpm/ledger/ledger.db
echo "the agent and the collector serve their consoles, and the agent keeps its ledger"

process=$(property vpm-agent MainPID)
dpkg --install /later/vpm.deb
systemctl is-active "${units[@]}"
[[ $(property vpm-agent MainPID) != "$process" ]]
echo "an upgrade restarted the services"
key_is_hidden "which was made before it started"

echo 'sample_rat = "1%"' >>/etc/vpm/agent.toml
if systemctl reload vpm-agent 2>/dev/null; then exit 1; fi
systemctl is-active --quiet vpm-agent
echo "a reload with bad settings fails, and the agent goes on"

systemctl stop "${units[@]}"
for unit in "${units[@]}"; do [[ $(property "$unit" Result) == success ]]; done
vpm receipts /var/lib/vpm/hop-5 | grep ' packets '
journalctl --no-pager --output cat "${units[@]/#/--unit=}"
