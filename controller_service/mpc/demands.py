"""What one cycle asks of the optimiser."""

from typing import NamedTuple

import numpy as np

from controller_service.models.model import Array


class ScheduledLimits(NamedTuple):
    """[side, sample, variable], the low side first. Row 0 is now, and a row follows for each predicted sample."""

    mvs: Array
    cvs: Array


class Demands(NamedTuple):
    """In engineering units. An MV that may not move has `up` and `down` at zero."""

    u: Array  # where every move starts
    mv_low: Array
    mv_high: Array
    down: Array  # the largest decrease per sample
    up: Array
    readback_gap: Array  # the readback less u. The next value must be within one move of both
    move_weights: Array
    unpriced: Array | None  # the MVs that no cost and no resting value may move
    cv_low: Array
    cv_high: Array
    cv_weights: Array
    cv_on: Array  # switched in
    cv_noise: Array  # the standard deviation that each reading has shown lately
    setpoints: Array  # a row per predicted sample, or one row if none changes; NaN for a CV without
    dv_changes: Array | None  # expected, from the present values; a row per predicted sample
    scheduled: ScheduledLimits | None = None  # if limits change within the horizon

    @property
    def limited(self) -> Array:
        """[side, CV]: it has a limit, now or within the horizon."""
        if self.scheduled:
            return np.asarray(np.isfinite(self.scheduled.cvs).any(axis=1))
        return np.isfinite((self.cv_low, self.cv_high))

    @property
    def tracked(self) -> Array:
        """Per CV: it is switched in, and has a setpoint."""
        return np.asarray(self.cv_on & np.isfinite(self.setpoints[0]))

    @property
    def controlled(self) -> Array:
        """Per CV: it is switched in, and has a setpoint or a limit."""
        return np.asarray(self.tracked | (self.cv_on & self.limited.any(axis=0)))
