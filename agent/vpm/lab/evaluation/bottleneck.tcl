# One drop-tail bottleneck of 100 Mbit/s and 40 ms, for ns2.
# usage: ns bottleneck.tcl udp|tcp SECONDS SEED
# Prints the queue every half millisecond: bytes held, and packets arrived and dropped so far.
lassign $argv scenario seconds seed
set warm_up 5.0
set tick 0.0005

remove-all-packet-headers
add-packet-header Flags IP TCP RTP
set ns [new Simulator]
$defaultRNG seed $seed
set west [$ns node]
set east [$ns node]
$ns duplex-link $west $east 100Mb 1ms DropTail
$ns queue-limit $west $east 500
set monitor [$ns monitor-queue $west $east ""]

proc on_off {rate burst pause} {
    global ns west east
    set sender [new Agent/UDP]
    set sink [new Agent/Null]
    $ns attach-agent $west $sender
    $ns attach-agent $east $sink
    $ns connect $sender $sink
    set flow [new Application/Traffic/Exponential]
    $flow attach-agent $sender
    $flow set packetSize_ 1000
    $flow set rate_ $rate
    $flow set burst_time_ $burst
    $flow set idle_time_ $pause
    $ns at 0 "$flow start"
}

if {$scenario eq "udp"} {
    on_off 140Mb 60ms 160ms
    # Single packets at random, about 40% of the link.
    on_off 10000Mb 0 0.2ms
} else {
    for {set flow 0} {$flow < 100} {incr flow} {
        set host [$ns node]
        $ns duplex-link $host $west 1000Mb [$defaultRNG uniform 0.004 0.049] DropTail
        set sender [$ns create-connection TCP/Sack1 $host TCPSink/Sack1 $east $flow]
        $sender set packetSize_ 960
        $sender set window_ 1000
        $ns at [$defaultRNG uniform 0 2] "[$sender attach-app FTP] start"
    }
}

proc look {left} {
    global ns monitor tick
    puts "[$monitor set size_] [$monitor set parrivals_] [$monitor set pdrops_]"
    if {!$left} {
        exit 0
    }
    $ns after $tick "look [expr {$left - 1}]"
}

fconfigure stdout -buffering full
$ns at $warm_up "look [expr {round($seconds / $tick)}]"
$ns run
