"""Every liar, the sizes at which it is tried, and what must come of it."""

from dataclasses import dataclass, replace

from vpm.lab.liars import claims, counts, markers, samples, ticks, times
from vpm.lab.liars.scene import Lie, Setting
from vpm.verify.findings import InconsistencyKind

CONGESTED = Setting()
BAD_FIFTH = Setting(seconds=60, bad_share=0.2)
WIDE_MAX_DIFF = replace(CONGESTED, max_diff_ms=50)
LOW_NEIGHBOURS = replace(CONGESTED, seconds=60, neighbour_rate=0.002)
# A threshold marker follows its samples closely only at the paper's rate.
FAST = Setting(seconds=4, rate_pps=100_000)

ENTRANCE, X, EXIT, NEXT_LINK = (3, 4), (4, 5), (5, 6), (7, 8)


@dataclass(frozen=True)
class Liar:
    name: str
    lie: Lie
    sizes: tuple[float, ...]
    unit: str
    # The segments that may be named, and the kind of inconsistency that names one. With no kind,
    # nothing need be proved, and X's figures must only not be verified.
    blamed: tuple[tuple[int, int], ...] = ()
    kind: InconsistencyKind | None = None
    setting: Setting = CONGESTED
    # From this size up it must be caught, in this share of the runs.
    caught_from: float | None = None
    caught_share: float = 1.0

    def label(self, size: float) -> str:
        plural = self.unit in (" packets", " lanes")
        return f"{size:g}{self.unit[:-1] if plural and size == 1 else self.unit}"


def _about_samples(
    name: str, lie: Lie, sizes: tuple[float, ...], setting: Setting = CONGESTED
) -> Liar:
    return Liar(name, lie, sizes, "%", (ENTRANCE, X, EXIT), "samples", setting, sizes[-1])


def _about_markers(name: str, lie: Lie, sizes: tuple[float, ...], unit: str) -> Liar:
    return Liar(name, lie, sizes, unit, (X,), "markers", BAD_FIFTH, sizes[-1], 0.99)


def _silent(name: str, lie: Lie) -> Liar:
    return Liar(name, lie, (1, 12), " s", setting=BAD_FIFTH, caught_from=12)


def _exact(
    name: str,
    lie: Lie,
    blamed: tuple[int, int],
    kind: InconsistencyKind,
    sizes: tuple[float, ...] = (1, 1000),
    unit: str = " packets",
    caught_from: float = 1,
) -> Liar:
    return Liar(name, lie, sizes, unit, (blamed,), kind, caught_from=caught_from)


# The trials judge these three by what they gain.
COLLUDES = Liar("colludes; N takes the loss", counts.colludes, (1, 1000), " packets")
PULLS_UNDER_WINDOW = Liar("pulls samples forward, window", times.pulls_forward, (100,), "%")
PULLS_UNDER_THRESHOLD = Liar(
    "pulls samples forward, threshold",
    times.pulls_forward,
    (100,),
    "%",
    setting=replace(FAST, markers="threshold"),
    caught_from=100,
)
DROPS_MARKERS = _about_markers("drops markers", markers.drops_markers, (0.1, 3, 12), " s")

LIARS = (
    _exact("claims to have delivered", counts.claims_delivery, EXIT, "count"),
    _exact("denies receiving", counts.denies_receipt, ENTRANCE, "count"),
    _exact("reports early egress", times.early_egress, EXIT, "delay", (4, 5, 20), " ms", 5),
    _exact("reports late ingress", times.late_ingress, ENTRANCE, "delay", (4, 5, 20), " ms", 5),
    _exact("states its own MaxDiff", times.own_max_diff, EXIT, "max-diff", (1, 20), " ms"),
    _about_samples("omits slow samples", samples.omits_slow, (0.2, 1, 100)),
    replace(
        _about_samples("omits those that are not firm", samples.omits_infirm, (100,)),
        caught_from=None,
    ),
    _about_samples("omits them, MaxDiff 50 ms", samples.omits_slow, (2, 10, 100), WIDE_MAX_DIFF),
    Liar(
        "swaps them for fast ones, MaxDiff 50 ms",
        samples.swaps_samples,
        (10, 30, 100),
        "%",
        blamed=(ENTRANCE, X, EXIT),
        setting=WIDE_MAX_DIFF,
        caught_from=100,
    ),
    _about_samples(
        "omits unchecked slow samples", samples.omits_unchecked, (20, 50, 100), LOW_NEIGHBOURS
    ),
    _about_samples(
        "retimes unchecked slow samples", samples.retimes_unchecked, (20, 50, 100), LOW_NEIGHBOURS
    ),
    _about_samples("flags slow samples as repeated", samples.flags_repeated, (2, 20, 100)),
    _about_samples("flags slow samples as markers", samples.flags_marker, (1, 100)),
    _about_samples("lists slow samples twice", samples.lists_copies, (2, 20, 100)),
    _about_samples("invents fast samples", samples.invents, (1, 3, 20)),
    _about_samples("samples below its rate", samples.undersamples, (0.1, 50)),
    _about_samples("does so where unchecked", samples.undersamples, (10, 25, 50), LOW_NEIGHBOURS),
    Liar("uses another marker rule", times.other_rule, (40,), " ms", (EXIT,), caught_from=40),
    DROPS_MARKERS,
    _about_markers("drops some markers", markers.drops_some_markers, (10, 30, 80), "%"),
    _about_markers("delays markers", markers.delays_markers, (40, 300), " ms"),
    Liar(
        "delays them past their window",
        markers.delays_markers,
        (1500, 5000),
        " ms",
        (X,),
        setting=BAD_FIFTH,
        caught_from=1500,
    ),
    _about_markers("injects markers inside", markers.injects_markers, (0.1, 12), " s"),
    Liar("has markers sent to it", markers.chooses_markers, (1, 64), " lanes", caught_from=64),
    PULLS_UNDER_WINDOW,
    PULLS_UNDER_THRESHOLD,
    COLLUDES,
    _exact("colludes; N passes the lie on", counts.colludes_twice, NEXT_LINK, "count"),
    _silent("declares a gap", times.declares_gap),
    _silent("withholds batches", times.withholds),
    _silent("declares that it gave up sampling", samples.declares_thinned),
    _exact("changes packets", counts.changes_packets, EXIT, "content"),
    _exact("replaces lost packets", counts.sends_filler, X, "content", (10, 50, 100), "%", 100),
)


def _about_loss(name: str, lie: Lie, size: float, unit: str, *blamed: tuple[int, int]) -> Liar:
    return Liar(name, lie, (size,), unit, blamed, caught_from=size)


# These need format 2. One is also foiled if all of its loss still shows, in the right period.
TICK_LIARS = (
    _about_loss("moves loss across a tick", ticks.moves_loss, 1, " packets", EXIT),
    _about_loss("pads its exit's list", ticks.pads_list, 1, " packets", EXIT, X),
    _about_loss("trims its entrance's list", ticks.trims_list, 1, " packets", ENTRANCE, X),
    _about_loss("names an exit that is not there", claims.names_exit, 100, "%", X),
    _about_loss("forges that exit's receipts", claims.forges_exit, 100, "%", X),
    _about_loss("widens its own prefixes", claims.widens_prefixes, 16, " bits", X),
)
