"""Why packets could not be compared, in an operator's words."""

REASONS = {
    "edge": "they passed near the start or end of a HOP's observation, where the other HOP may not "
    "have been looking; for captures that hold all the traffic, run the agent with --whole-stream",
    "open": "their aggregates were still open when the receipts were read; collect again later",
    "gap": "a HOP declared a gap in its observation",
    "missing": "a HOP's batches for that period are missing or damaged",
    "not-disclosed": "a HOP did not disclose their path; ask its operator for a grant",
    "not-watched": "a HOP's capture holds nothing in their direction; capture both directions",
    "overflow": "a HOP had no room for their path; raise its --max-paths",
    "short-capture": "too little of some packets was captured to identify them; raise the snap "
    "length to 128 bytes or more",
    "prefix-tables": "the HOPs' prefix tables put them on different paths; use the same table",
    "digest-keys": "the HOPs use different digest keys; use the same key",
    "clock": "a HOP's clock stepped, and the two HOPs' receipts could not be lined up",
    "reordering": "packets may have been reordered across a cut by more than the reorder window; "
    "raise --reorder-window",
    "no-common-cut": "the HOPs found no cut in common for a long time; likely causes are NAT and "
    "fragmentation on the path",
    "not-crossing": "their path was never seen to reach the other HOP: it may end on the way, "
    "leave by another HOP or be rewritten by NAT; if all must cross, set --inner-hop",
    "route-change": "their path also used another HOP of the domain",
    "other-exit": "they may have left by a HOP whose receipts cannot show them",
    "surplus": "packets came out that had not gone in; likely causes are duplication, another "
    "entrance, fragmentation on the path, MSS clamping, NAT, or stores out of path order",
    "altered": "as many packets came out as went in, but not the same ones",
    "inconsistent": "the receiving HOP reports more packets than the sending one",
    "two-way": "one path carries both directions, and the captures do not mark them; capture each "
    "direction apart with --direction, or give longer --prefixes",
    "discarded": "their receipts are inconsistent with a neighbour's",
}

# One HOP saw these packets while the other may not have been looking.
BLIND = frozenset({"edge", "open", "gap", "missing", "not-disclosed"})

REWRITING = "MSS clamping, NAT or another device that rewrites packets"
FRAGMENTATION = "fragmentation, duplication or a third sender on the link"
