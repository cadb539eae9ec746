"""Which packets of a mesh can be no common sample, by its log and the rule for late markers."""

import numpy as np

from vpm.lab.sim import SECOND, Mesh
from vpm.lab.trials.logged import path_numbers
from vpm.protocol.facts import IDLE_NS, LATE_MARKER_WAIT_NS, WINDOW_CLOSES_NS, WINDOW_OPENS_NS
from vpm.protocol.records import Array

_USUAL_TICK_NS = 10 * SECOND
# In place of a late marker's digest.
_IN_WINDOW, _FOR_ITSELF = np.uint64(0), np.uint64(1)


def untimable(mesh: Mesh) -> Array:
    """The delivered packets that have a late marker at their exit, and another at their entrance.

    Only paths with one entrance and one exit count.
    """
    path, left = path_numbers(mesh), ~mesh.lost
    routes = np.unique(np.column_stack([path, mesh.entrance, mesh.exit])[left], axis=0)
    digests, down = mesh.records["digest"], np.full(len(path), _IN_WINDOW)
    up = _late_markers(path, mesh.entered_ns, digests)
    down[left] = _late_markers(path[left], (mesh.entered_ns + mesh.delay_ns)[left], digests[left])
    unsplit = np.bincount(routes[:, 0], minlength=path.max() + 1)[path] == 1
    return np.asarray(unsplit & (down > _FOR_ITSELF) & (up != _FOR_ITSELF) & (up != down))


def _late_markers(path: Array, time_ns: Array, digests: Array) -> Array:
    # On one line of time, with the paths too far apart to mark each other's packets.
    line = path * (np.ptp(time_ns) + 2 * LATE_MARKER_WAIT_NS) + (time_ns - time_ns.min())
    order = np.argsort(line)
    line, time_ns = np.append(line[order], 2**62), time_ns[order]
    own = line[:-1]
    opens, resumes = (
        np.searchsorted(line, own + wait, "right") for wait in (WINDOW_OPENS_NS, WINDOW_CLOSES_NS)
    )
    silence = np.minimum(np.diff(line), _USUAL_TICK_NS)
    ends_aggregate = (silence > IDLE_NS) | (time_ns % _USUAL_TICK_NS + silence >= _USUAL_TICK_NS)
    alone = ends_aggregate | (line[resumes] - own > LATE_MARKER_WAIT_NS)
    markers = np.where(opens < resumes, _IN_WINDOW, _FOR_ITSELF)
    late = np.flatnonzero((opens == resumes) & ~alone)
    firsts, of = np.unique(resumes[late], return_inverse=True)
    ends, digests = np.searchsorted(line, line[firsts] + WINDOW_OPENS_NS, "right"), digests[order]
    highest = [digests[first:end].max() for first, end in zip(firsts, ends, strict=True)]
    markers[late] = np.array(highest, "u8")[of]
    return np.asarray(markers[np.argsort(order)])
