"""What the user should know about a capture, each with its remedy."""

from collections.abc import Iterator, Mapping

from vpm.capture.native import ANY_INTERFACE, Mark, ReaderState, Wrapper
from vpm.capture.reader import unsupported_link

_COARSE_TICK_NS = 100_000

_LONGER = "capture with a snap length of 128 or more, or 256 for a remote mirror"
_COUNTED = {
    "no_digest": "{} packet{s} cut too short for a digest: counted, but not comparable; " + _LONGER,
    "no_addresses": "{} frame{s} cut too short to count; " + _LONGER,
    "no_time": "{} packet{s} without a timestamp: counted, but not comparable",
    "malformed": "{} malformed frame{s}, in no receipt",
    "other_link": "{} frame{s} left out: {link}",
    "not_wrapped": "{} packet{s} outside the mirror's tunnel left out",
    "drops": "the capturing program missed {} packet{s}, so its counts are not comparable; "
    "capture with a larger buffer (-B)",
    "mirror_drops": "the remote mirror lost {} packet{s} on its way, so counts nearby are not "
    "comparable; give the mirror more room, or crop its frames",
    "against_direction": "{} packet{s} marked as going the other way; leave --direction out",
    "strays": "{} timestamp{s} over a second out of order, so counts nearby are not comparable; "
    "if the times are true, sort the file with reordercap",
    "jumps_back": "{} jump{s} back in time, each starting a new run; "
    "if these are captures of one period, merge them with mergecap",
    "silences": "{} long silence{s} or jump{s} ahead, each starting a new run",
}
_DOUBTED = {
    Mark.MERGED: "{} packet{s} that offloads merged, each counted once and doubted; "
    "for TCP give --mtu, or capture with offloads off",
    Mark.LARGE: "{} packet{s} over 1,500 bytes, each counted once; "
    "give --mtu, which tells jumbo frames from packets that offloads merged",
    Mark.SEGMENTS: "{} segment{s} doubted, because their connections may use less than the --mtu; "
    "capture with offloads off",
    Mark.CUT_SEGMENTS: "{} segment{s} of merged packets past the snap length: counted, but not "
    "comparable; capture whole packets (-s 0), or with offloads off",
    Mark.CROPPED: "{} cropped or damaged frame{s} among longer ones: counted, but doubted",
    Mark.COPIES: "{} packet{s} captured twice, and doubted; "
    "mirror only the border's port, or give --drop-copies",
    Mark.INTERFACES: "the capture is of several interfaces, as with -i any, so it is doubted; "
    "a HOP is one interface, so {pick}",
    Mark.WRAPPER: "{} packet{s} of a tunnel that may be a remote mirror; "
    "if it is, give --unwrap {wrapper}",
    Mark.OTHER_HOSTS: "{} frame{s} marked as for other hosts: counted apart, and doubted; "
    "on a mirror port, give --router-mac",
    Mark.SESSIONS: "{} packet{s} of BGP or BFD, whose paths are doubted; "
    "give the router's addresses with --own-address",
}


def interfaces_in(state: ReaderState) -> str:
    """The numbers that frames named, or nothing if they name none."""
    named = sorted(zip(state.named_frames, state.named[: state.named_count], strict=False))
    return ", ".join(
        f"{number} ({frames:,} frame{'s' * (frames != 1)})"
        for frames, number in reversed(named)
        if number != ANY_INTERFACE
    )


def _how_to_pick(state: ReaderState) -> str:
    if numbers := interfaces_in(state):
        return f"give --capture-interface with the border's index in `ip link`, of {numbers}"
    if state.named_count:
        return "capture only that, since this link type does not name them"
    return "give --capture-interface with the border's place in the file, from 0"


def notes_on(
    state: ReaderState, counts: Mapping[str, int], doubted: Mapping[Mark, int]
) -> Iterator[str]:
    """`counts` has those of _COUNTED that the reader does not keep."""
    words = {
        "link": unsupported_link(state.other_link_type),
        "pick": _how_to_pick(state),
        "wrapper": Wrapper(state.wrapper).name.lower(),
    }
    found = [
        (text, counts[name] if name in counts else getattr(state.counters, name))
        for name, text in _COUNTED.items()
    ]
    for text, count in found + [(text, doubted.get(mark, 0)) for mark, text in _DOUBTED.items()]:
        if count:
            yield text.format(f"{count:,}", s="s" * (count != 1), **words)
    if state.coarsest_tick_ns > _COARSE_TICK_NS:
        yield (
            f"timestamps come in steps of {state.coarsest_tick_ns / 1e6:g} ms, and delays will "
            "be as coarse; allow for that in --max-diff"
        )
