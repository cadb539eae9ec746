// The protocol's numbers, for C and for Python: vpm/protocol/facts.py reads this file, so each is
// one plain integer. docs/reference/receipts.md says what they mean.
#pragma once

#define ID_BITS 48
// All that format 2 keeps of the first packet of most aggregates. It is too little to match by.
#define TAG_BITS 12
// A packet's lane is its id modulo LANES. The next bits name its bucket of the sketch.
#define LANES 64
#define SKETCH_BUCKETS 16

// Under the window rule a packet's marker comes more than OPENS and at most CLOSES after it.
#define WINDOW_OPENS_US 100000
#define WINDOW_CLOSES_US 1100000
// Under the threshold rule one packet in this many is a marker, and a packet waits so long for one.
#define PACKETS_PER_THRESHOLD_MARKER 1024
#define THRESHOLD_MARKER_WAIT_US 1000000
// In format 2, a packet with an empty window takes a later marker, if its path goes on within this.
#define LATE_MARKER_WAIT_US 10000000

// The silence that closes an aggregate, and the age at which one is closed anyway.
#define IDLE_US 5000000
#define LONGEST_AGGREGATE_US 180000000
// A head or a tail has this much of its path, unless that is more packets than EDGE_MAX_PACKETS.
#define EDGE_US 500000
#define EDGE_MAX_PACKETS 2048
// A step that closes the seconds before s settles the packets before s less this.
#define STEP_LAG_US 1200000

// A tick's list gives each packet's time as a slot of this length. Slot 0 begins at the tick, and
// the list runs from slot -1 to the one that begins as the window ends.
#define TICK_SLOT_US 50000
#define MAX_TICK_WINDOW_US 1000000
// In place of a slot: a copy of a listed packet, from the second before the tick.
#define SLOT_EARLIER_COPY -2
// In place of a slot, with an id of 0: packets near the tick left no record.
#define SLOT_INCOMPLETE -3

#define IPV6_LENGTH_BASE 64
#define OVERFLOW_LENGTH 255
// In a prefix's code, the bits below its length.
#define CODE_BITS 56

// A leaf's flags, above its direction. The last two are of format 2.
#define HAS_SHAPE 4
#define HAS_AGGREGATES 8
#define HAS_SAMPLES 16
#define HAS_EXTRAS 32
#define HAS_TICKS_OR_DOUBTS 64
#define IS_APART 128

// An aggregate's end, and its flags. The last is of format 2.
#define END_CUT 0
#define END_IDLE 1
#define END_FORCED 2
#define END_STOP 3
#define END_MASK 3
#define PARTIAL 4
#define UNDIGESTED 8
#define AMBIGUOUS_CUT 16
#define AT_TICK 32

// A sample's flags. The last two are of format 2.
#define SAMPLE_MARKER 1
#define SAMPLE_REPEATED 2
#define SAMPLE_FIRM 4
#define SAMPLE_LATE_MARKER 8
#define SAMPLE_FOR_ITSELF 16
