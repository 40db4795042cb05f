"""The demands' limits as bounds on the plan, equation 19. Everything here is in spans, the low side first."""

from typing import NamedTuple

import numpy as np

from controller_service.models.model import Array
from controller_service.models.steady import Scales
from controller_service.mpc.demands import Demands
from controller_service.mpc.tuning import Tuning

UNBOUNDED: Array = np.array([[-np.inf], [np.inf]])


class Bounds(NamedTuple):
    """The MVs' are measured from their present values."""

    first: Array  # for the next move, [side, MV]
    knots: Array  # at the end of each block, [side, block, MV]
    moves: Array  # from each knot to the next, [side, block - 1, MV]
    cvs: Array  # [side, CV]
    cv_path: Array  # [side, predicted sample, CV], or one row for all
    mv_path: Array | None = None  # likewise, if limits are scheduled: where each sample's target may lie

    def hard(self) -> Array:
        """On the unknowns z, and then on the rows of `Tuning.move_rows`."""
        return np.concatenate((self.knots, self.moves), axis=1).reshape(2, -1)

    def ending_at(self, u: Array) -> "Bounds":
        knots = self.knots.copy()
        knots[:, -1] = u
        return self._replace(knots=knots)

    def for_target(self, sample: int) -> "Bounds":
        """For the target of one predicted sample, which looks only at the last knot."""
        if self.mv_path is None:
            return self
        return self._replace(knots=self.mv_path[:, sample, None], cvs=self.cv_path[:, sample])


class MoveLimits:
    """How far the MVs can travel. It serves for as long as the demands' `up` and `down` stay the same."""

    def __init__(self, tuning: Tuning, scales: Scales, demands: Demands) -> None:
        self._scales = scales
        self._times = np.r_[1, tuning.knots]  # the first move, then the end of each block
        self._rates = np.array((-demands.down, demands.up)) / scales.u  # per sample, [side, MV]
        self._travel = self._rates[:, None] * self._times[:, None]  # [side, time, MV]
        self._moves = self._rates[:, None] * np.array(tuning.blocks)[1:, None]

    def bounds(self, demands: Demands) -> Bounds:
        scales, travel = self._scales, self._travel
        if any(demands.readback_gap.tolist()):
            travel = self._slowed(demands.readback_gap / scales.u)
        cvs = np.where(demands.cv_on, np.array((demands.cv_low, demands.cv_high)) / scales.y, UNBOUNDED)
        if not demands.scheduled:
            limits = (np.array((demands.mv_low, demands.mv_high)) - demands.u) / scales.u
            # Limits that are out of reach give way, so an MV outside them comes back at its move limit.
            reach = clip(limits[:, None], travel)
            return Bounds(reach[:, 0], reach[:, 1:], self._moves, cvs, cvs[:, None])

        ahead = (demands.scheduled.mvs - demands.u) / scales.u
        reach = _within_reach(_in_time(ahead, self._rates)[:, self._times - 1], travel)
        mv_path = clip(ahead[:, 1:], travel[:, -1])
        mv_path[:, self._times[-1] - 1 :] = reach[:, -1:]
        cv_path = np.where(demands.cv_on, demands.scheduled.cvs[:, 1:] / scales.y, cvs[:, None])
        return Bounds(reach[:, 0], reach[:, 1:], self._moves, cvs, cv_path, mv_path)

    def _slowed(self, gap: Array) -> Array:
        """The travel, if the readbacks are this far off. The first block moves that much slower away from them."""
        down, up = self._rates
        in_first_block = np.minimum(self._times, self._times[1])[:, None]
        least = self._travel[0] + in_first_block * np.clip(gap, 0, -down)
        most = self._travel[1] - in_first_block * np.clip(-gap, 0, up)
        return np.array((least, most))


def clip(values: Array, sides: Array) -> Array:
    """Within sides[0] and sides[1]."""
    return np.asarray(np.minimum(np.maximum(values, sides[0]), sides[1]))


def _in_time(limits: Array, rates: Array) -> Array:
    """The limits, narrowed so that an MV sets out for each new one in time, as far as the old ones let it."""
    towards = rates[::-1]  # a low limit is reached by going up, and a high one by going down
    narrowed = limits.copy()
    for j in reversed(range(limits.shape[1] - 1)):
        narrowed[:, j] = clip(narrowed[:, j + 1] - towards, limits[:, j])
    return narrowed


def _within_reach(limits: Array, travel: Array) -> Array:
    """Each knot's limits give way to what the one before allows. Column 0 is the first move, and no knot."""
    reach = clip(limits, travel)
    with np.errstate(invalid="ignore"):
        steps = np.diff(travel, axis=1)
    for k in range(2, reach.shape[1]):
        step = np.where(np.isinf(travel[:, k]), travel[:, k], steps[:, k - 1])
        reach[:, k] = clip(reach[:, k], reach[:, k - 1] + step)
    return reach
