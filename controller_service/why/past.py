"""The stretch of history in which to look for causes: from a variable's last quiet cycle until now."""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from controller_service.models.model import Array
from controller_service.store import Change, Reader
from controller_service.store.reader import History
from controller_service.why.moment import Moment

HORIZONS, MOST_CYCLES = 3, 1000  # how far back to look


class Past(NamedTuple):
    """The cycles of one run that came before a moment, and the audit trail's lines among them."""

    history: History
    first: int
    last: int  # the cycles are history[first:last]
    audit: list[Change]
    young: bool  # history[0] is the first cycle of the run

    def series(self, name: str, field: str) -> Array:
        return self.history.values[name][field][self.first : self.last]

    def statuses(self, name: str) -> list[str]:
        return self.history.status[name][self.first : self.last]


class Quiet(NamedTuple):
    past: Past  # its first cycle is the quiet one
    target: float  # then; for a cycle without a plan, where the variable stood
    planned: bool
    moved: bool  # the target has moved since
    away: bool  # the variable is not at its target now
    unsettled: bool  # and control is taking it there
    stood: float | None  # elsewhere than at its target, before the controller took over


def read_past(reader: Reader, moment: Moment, wall: float) -> Past | None:
    """None if nothing is stored from before the moment."""
    config = moment.config
    cycles = min(HORIZONS * moment.tuning.horizon, MOST_CYCLES)
    runs = [run for run in reader.runs().values() if run.started <= wall]
    if not runs:
        return None
    start = max(runs[-1].started, wall - max(cycles * config.sample_time / runs[-1].speed, 60))
    history = reader.history(start, wall)
    last = sum(time < moment.cycle.time for time in history.time)
    if not last:
        return None
    return Past(history, max(0, last - cycles), last, reader.audit(start, wall), start == runs[-1].started)


def last_quiet(moment: Moment, past: Past, name: str) -> Quiet:
    """The latest cycle in which the variable rested at a steady target, and after which something happened.

    If there is none, it is the earliest cycle.
    """
    config, cycle = moment.config, moment.cycle
    values = past.series(name, "estimate" if name in config.cv else "value")
    controlled = np.array(past.history.mode[past.first : past.last]) == "control"
    targets = past.series(name, "target")
    planned, targets = np.isfinite(targets), np.where(np.isfinite(targets), targets, values)
    planned |= controlled & np.isfinite(values)  # a cycle of control without a plan is only a gap

    width = max(3, moment.tuning.horizon // 10)
    windows = sliding_window_view(np.pad(targets, (width - 1, 0), "edge"), width)
    ranges = np.nan_to_num(np.ptp(windows, axis=1), nan=math.inf)
    noise = float(np.sort(ranges)[len(ranges) // 4])  # if it rested for a quarter of the time
    span = config.variables[name].scale
    tolerance = min(max(span / 200, 2 * noise), span / 20)
    band = max(tolerance, config.cv[name].band) if name in config.cv else 2 * tolerance
    quiet = (ranges < tolerance) & (~controlled | (np.abs(values - targets) < band))

    target = moment.shown_target(name)
    away = moment.away(name, band)
    unsettled = away and cycle.mode == "control"
    # Causes come a little before their effects show, so it is the start of a quiet window that counts.
    starts = np.maximum(np.arange(len(targets)) - width + 1, 0)
    moved = np.abs(targets - target) > 2 * tolerance
    found = starts[quiet & (moved & moved[starts] | unsettled)]
    i = int(found[-1] if len(found) else np.isfinite(targets).argmax())
    stood = None
    if not planned[i]:  # changes count from the first plan
        before, i = i, i + int(planned[i:].argmax())
        if moved[before] and cycle.mode == "control" and (controlled[i] or not planned[i]):
            stood = float(targets[before])
    since = past._replace(first=past.first + i)
    return Quiet(since, float(targets[i]), bool(planned[i]), bool(moved[i]), away, unsettled, stood)
