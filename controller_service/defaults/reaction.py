"""Each CV's reaction curve: the dead time and the slope that one would read off its step response."""

import math
from typing import NamedTuple

import numpy as np

from controller_service.config import Config
from controller_service.models.dynamics import STABLE, Dynamics
from controller_service.models.model import Array

SLOW_GROWTH = 0.05  # of an unstable mode, within a dead time
DETUNING = 0.7
LEAST_DEAD_TIME = 0.8  # samples that anyone would tune a PI loop for


class Reaction(NamedTuple):
    """Per CV, in spans and samples, for its main MV: the one that moves it most."""

    mvs: Array  # [CV, place]: all the MVs, the main one first
    slope: Array  # the steepest
    dead_time: Array  # where the tangent of that slope starts; the sensor's delay and the sampling count too

    @staticmethod
    def of(config: Config, dynamics: Dynamics) -> "Reaction":
        window = (
            dynamics.window
            if dynamics.unstable
            else max(dynamics.window, 3 * int(dynamics.effective_dead_times.max()))
        )
        steps = dynamics.step_responses(window, delayed=False)[:, :, : len(config.mv)]
        mvs = np.argsort(-np.abs(steps).max(axis=0), axis=1, kind="stable")
        cvs = np.arange(len(config.cv))
        main = steps[:, cvs, mvs[:, 0]]
        main = main * np.where(main[-1] < 0, -1, 1)

        # Growth is taken out, or it would look like dead time.
        slopes = np.diff(main, axis=0, prepend=0) * np.exp(-dynamics.growth * np.arange(window))[:, None]
        main = slopes.cumsum(axis=0)
        steepest = slopes.argmax(axis=0)
        slope = np.maximum(slopes[steepest, cvs], 1e-12)
        tangent = np.maximum(steepest + 1 - main[steepest, cvs] / slope, 0) * (slope > 1e-12)
        sensors = np.array([config.samples(cv.delay + (cv.interval or 0) / 2) for cv in config.cv.values()])
        return Reaction(mvs, slope, tangent + dynamics.dead_times[cvs, mvs[:, 0]] + sensors + 0.5)


def runs_away(config: Config, dynamics: Dynamics) -> bool:
    """Whether only quick feedback holds the plant. One that is barely unstable behaves like a level."""
    levels = np.count_nonzero(dynamics.steady.leaks < 1 - STABLE)
    chained = np.count_nonzero(np.abs(np.abs(dynamics.poles) - 1) <= 1 - STABLE) > levels
    quick = (
        dynamics.unstable
        and dynamics.growth * (Reaction.of(config, dynamics).dead_time.max() + 1) > SLOW_GROWTH
    )
    return bool(chained or quick)


def pi_gains(config: Config, dynamics: Dynamics) -> Array:
    """Per CV, the gain of a tuned PI loop on its main MV. Skogestad's is 1 / (2 x slope x dead time)."""
    mvs, slopes, dead_times = Reaction.of(config, dynamics)
    if len(config.setpoint_cvs) > 1:  # loops that interact are tuned on the tangent, and then detuned
        return np.asarray(DETUNING / (2 * slopes * np.maximum(dead_times, LEAST_DEAD_TIME)))
    gains, ramps = dynamics.steady_gains, dynamics.integrating
    steps = dynamics.step_responses(min(round(8 * dynamics.slowest_lag) + 2, 2000), delayed=False)
    for i, (cv, j) in enumerate(zip(config.cv.values(), mvs[:, 0], strict=True)):
        done = np.r_[0, steps[:, i, j]] / (gains[i, j] or np.inf)
        if not ramps[i] and done.max() > 0.853:
            # A tangent flatters several lags in series, so one lag is fitted through two points instead.
            early, late = (_crossing(done, level) for level in (0.353, 0.853))
            lag = (late - early) / math.log(0.647 / 0.147)
            delay = dynamics.dead_times[i, j] + config.samples(cv.delay) + 0.5
            slopes[i] = abs(gains[i, j]) / max(lag, 0.5)
            dead_times[i] = max(early + lag * math.log(0.647), 0) + delay
    return np.asarray(1 / (2 * slopes * np.maximum(dead_times, LEAST_DEAD_TIME)))


def _crossing(values: Array, level: float) -> float:
    after = int(np.argmax(values > level))
    return float(after - (values[after] - level) / (values[after] - values[after - 1]))
