#!/usr/bin/env bash
# Runs the README's one command on a router in a network namespace of its own. nftables drops every
# tenth packet to one upstream, and the metrics, `vpm status` and the console must say so.
#
#   one-command.sh RUN [PREFIX...]     PREFIX runs `vpm-agent` and `vpm`, with a /var/lib/vpm of its own
#
# RUN counts from 1. The totals must include the earlier runs with that /var/lib/vpm.
set -euo pipefail
[[ ${VPM_OWN_NETWORK:-} ]] || VPM_OWN_NETWORK=1 exec unshare --net bash "$0" "$@"
PATH=$PATH:/usr/sbin:/sbin
run=$1 packets=500 children=()
shift
trap 'kill "${children[@]}" 2>/dev/null || true; wait' EXIT

get() (
    exec 3<>"/dev/tcp/127.0.0.1/$1" && printf 'GET %s HTTP/1.0\r\nHost: localhost:%s\r\n\r\n' "$2" "$1" >&3 && cat <&3
) 2>/dev/null
metric() { get 9477 /metrics | awk -v wanted="^$1" '$0 ~ wanted {sum += $NF} END {print sum + 0}'; }
outside() { nsenter --net --target "${children[0]}" "$@"; }
eventually() {
    for _ in {1..600}; do
        eval "$1" && return
        kill -0 "${children[-1]}"
        sleep 0.25
    done
    get 9477 /metrics | grep '^vpm_\(domain\|pair\)' || true
    echo "never true: $1"
    return 1
}

unshare --net sleep 900 &
children+=($!)
eventually '[[ ! /proc/$children/ns/net -ef /proc/$$/ns/net ]]'
for place in "" outside; do
    $place sh -c '[ ! -d /proc/sys/net/ipv6 ] || echo 1 >/proc/sys/net/ipv6/conf/default/disable_ipv6'
done
echo 1 >/proc/sys/net/ipv4/ip_forward
ip link set lo up
number=0
for name in cust upA upB; do
    ip link add $name up type veth peer name $name netns "${children[0]}"
    outside ip link set $name up
    ip address add 198.18.$number.1/24 dev $name
    ip neighbour add 198.18.$number.2 lladdr 02:00:00:00:00:02 dev $name
    ((++number))
done
outside ip address add 198.18.0.2/24 dev cust
outside ip route add 198.18.0.0/15 via 198.18.0.1
nft 'table ip fault { chain drops { type filter hook forward priority 0;
    oifname upB numgen inc mod 10 == 3 counter drop; }; }'

"$@" vpm-agent --iface cust --iface upA --iface upB &
children+=($!)
eventually '(($(metric vpm_attached) == 3))'
sleep 2
outside bash -c "for n in {1..$packets}; do echo \$n >/dev/udp/198.18.1.2/9; echo \$n >/dev/udp/198.18.2.2/9; done"
dropped=$(nft list table ip fault | sed -nE 's/.*counter packets ([0-9]+).*/\1/p')
((dropped > 0))

eventually "((\$(metric vpm_domain_packets_total) == $run * 2 * $packets))"
lost=$(metric vpm_domain_lost_packets_total)
named=$(metric 'vpm_pair_lost_packets_total.*to_name="upB"')
echo "run $run: nftables dropped $dropped; in all runs VPM counts $lost lost, $named of them to upB"
((lost == run * dropped && named == lost))
"$@" vpm status | grep 'cust.*upB'
get 9482 / | grep upB >/dev/null
kill "${children[1]}"
wait "${children[1]}"
