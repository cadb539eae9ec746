#!/usr/bin/env bash
# Shows that an installed VPM measures: two live agents on a veth pair, in a network namespace of
# their own, must each count the packets sent, and their stores must make a report.
#
#   live-check.sh STORES [PREFIX...]     PREFIX runs `vpm-agent` and `vpm`, which write in STORES
set -euo pipefail
[[ ${VPM_OWN_NETWORK:-} ]] || VPM_OWN_NETWORK=1 exec unshare --net bash "$0" "$@"
PATH=$PATH:/usr/sbin:/sbin
stores=$1 packets=500 agents=()
shift
trap 'kill "${agents[@]}" 2>/dev/null || true; wait' EXIT

answers() (
    exec 3<>"/dev/tcp/127.0.0.1/$1" && printf 'GET /metrics HTTP/1.0\r\n\r\n' >&3 &&
        grep -q ^vpm_packets_total <&3
)

[[ ! -d /proc/sys/net/ipv6 ]] || echo 1 >/proc/sys/net/ipv6/conf/default/disable_ipv6
ip link set lo up
ip link add hop1 up type veth peer name hop2
ip link set hop2 address 02:00:00:00:00:02 up
ip address add 198.18.0.1/24 dev hop1
ip neighbour add 198.18.0.2 lladdr 02:00:00:00:00:02 dev hop1

for hop in 1 2; do
    "$@" vpm-agent --iface hop$hop --hop-id $hop --peer-hop $((3 - hop)) --domain D$hop \
        --store "$stores/$hop" --listen 127.0.0.1:900$hop &
    agents+=($!)
    for _ in {1..1200}; do
        answers 900$hop 2>/dev/null && break
        kill -0 $!
        sleep 0.1
    done
done
for ((n = 0; n < packets; n++)); do echo $n >/dev/udp/198.18.0.2/9; done
kill "${agents[@]}"
for agent in "${agents[@]}"; do wait "$agent"; done

for hop in 1 2; do
    counted=$("$@" vpm receipts "$stores/$hop" --json |
        awk -F'"packets":' 'NF > 1 {sum += $2} END {print sum + 0}')
    echo "HOP $hop counted $counted of $packets packets"
    ((counted == packets))
done
"$@" vpm report "$stores"/{1,2} --out "$stores/report.html"
