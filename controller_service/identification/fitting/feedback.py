"""Tell whether something was moving an input in answer to the CV."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from controller_service.identification.record import Array, Record

PAST = 3  # samples


def under_feedback(record: Record, cv: str, name: str) -> bool:
    """Granger's test: the CV's past foretells the input's next move better than the input's own past does."""
    u = sliding_window_view(record.inputs[name], PAST + 1)
    y = sliding_window_view(record.outputs[cv], PAST + 1)[:, :-1]
    rows = np.isfinite(y).all(axis=1)
    moves = u[:, -1] - u[:, -2]
    rows &= abs(moves) <= np.percentile(abs(moves), 90)  # the largest follow setpoints
    move = moves[rows]
    # A step test holds its inputs most of the time; a controller does not.
    if len(move) < 10 * PAST or np.mean(move != 0) < 0.5:
        return False

    def unexplained(past: Array) -> float:
        past = past[rows] - past[rows].mean(axis=0)
        return float(np.var(move - past @ np.linalg.lstsq(past, move)[0]) + 1e-12 * np.mean(move**2))

    ratio = unexplained(u[:, :-1]) / unexplained(np.c_[u[:, :-1], y])
    return ratio > 1.05 and len(move) * math.log(ratio) > 25
