"""What one cycle asks of the optimiser."""

from typing import NamedTuple

from controller_service.models.model import Array


class Goal(NamedTuple):
    """In engineering units. An MV that may not move has `up` and `down` at zero."""

    u: Array  # the readbacks, from which every move starts
    mv_low: Array
    mv_high: Array
    down: Array  # the largest decrease per sample
    up: Array
    move_weights: Array
    cv_low: Array
    cv_high: Array
    cv_weights: Array
    cv_on: Array
    setpoints: Array  # a row per predicted sample, or one row if none changes; NaN for a CV without
    dv_changes: Array | None  # expected, from the present values; a row per predicted sample
