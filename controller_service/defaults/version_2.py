"""The defaults of version 2 files. docs/tuning.md explains the method.

Each CV has a pace, in samples: its dead time, or longer if its noise would otherwise shake the MVs. The move weights,
the horizon and a first speed of the filter follow from the paces.
"""

import math

import numpy as np

from controller_service.config import Config
from controller_service.config.models import PythonModel
from controller_service.defaults import version_1
from controller_service.defaults.reaction import SLOW_GROWTH, Reaction, runs_away
from controller_service.estimation.augmented import MAX_UNCERTAIN
from controller_service.estimation.causes import Cause, named_cause
from controller_service.estimation.disturbances import FilterDefaults
from controller_service.models.dynamics import Dynamics, balanced
from controller_service.models.model import Array, dense
from controller_service.mpc.tuning import PlanDefaults

LEAST_EFFORT = 0.03  # of the squared gain, as a move weight
SMOOTHING = 0.25  # of its pace: the time over which the moves are spread for a CV that follows at once
SHAKE = 0.003  # the most noise, averaged over a pace, beside what an MV's span does in three paces
# The filter's speed where it is not searched. A CV with only a range must show a wrong gain before it is at its limit.
CAREFUL, QUICK = 0.4, 1.3
SLOWEST_PACE = 300  # samples
VERY_SLOW = 100  # samples in a lag
PULL = 0.05  # of its MV's span, with which a level at a limit is drawn back to mid-range
LASTING = 0.2  # of a response's peak: a smaller gain carries no load
MOST_ENTRIES = 1_500_000  # in the prediction matrix, for a horizon that only slow lags ask for


def defaults(config: Config, dynamics: Dynamics) -> tuple[PlanDefaults, FilterDefaults]:
    reaction = Reaction.of(config, dynamics)
    noise = np.array([cv.noise_level / cv.scale for cv in config.cv.values()])
    intervals = np.array([max(1, config.samples(cv.interval or 0)) for cv in config.cv.values()])
    # The drifts go with the noise, so the filter's speed does not depend on it.
    filtering = version_1.filtering(config, dynamics)._replace(
        candidates=version_1.candidates(config, dynamics), wander=noise * np.sqrt(intervals)
    )
    if runs_away(config, dynamics):  # its growth sets the pace
        return version_1.planning(config, dynamics), filtering

    buffers = _buffers(config, dynamics)
    paces = _paces(dynamics, reaction, noise, buffers)
    gains = _gains_after(3 * paces, dynamics)
    # A lag smooths the moves' effect by itself, so a CV needs them spread only as far as it follows at once.
    at_once = np.minimum(reaction.slope * paces / 3 / np.maximum(np.abs(gains).max(axis=1), 1e-12), 1)
    effort = np.sqrt(LEAST_EFFORT + (SMOOTHING * paces * at_once) ** 2)
    weights = version_1.strength(config, np.abs(gains) * effort[:, None]) ** 2
    # The tail assumes MVs that rest at their target. While a very slow lag works itself out they would not, and the
    # plan would accept errors now for the sake of a smaller tail.
    slowest = _slowest_time(config, dynamics)
    horizon = _horizon(config, dynamics, paces, slowest)
    planning = PlanDefaults(horizon, open_ended=slowest > VERY_SLOW, move_weights=weights, buffers=buffers)

    ranged = np.array([cv.setpoint is None for cv in config.cv.values()]) & ~dynamics.integrating
    return planning, FilterDefaults(
        candidates=_loads(config, dynamics, reaction) + filtering.candidates,
        times=paces + 1,
        direct_times=paces + 1,
        wander=np.where(ranged, QUICK, CAREFUL) * filtering.wander,
        damping=0.4,
        correlation=_correlation(config, gains),
    )


def _buffers(config: Config, dynamics: Dynamics) -> dict[int, float]:
    """The levels that have a range and no setpoint, and the samples in which each returns to its middle."""
    gains, ramps = dynamics.steady_gains, dynamics.integrating
    buffers = {}
    for i, cv in enumerate(config.cv.values()):
        ranged = cv.setpoint is None and all(math.isfinite(limit) for limit in cv.limits)
        rate = float(np.abs(gains[i, : len(config.mv)]).max())
        if ramps[i] and ranged and rate and not cv.cost:
            buffers[i] = 0.5 / (PULL * rate)
    return buffers


def _paces(dynamics: Dynamics, reaction: Reaction, noise: Array, buffers: dict[int, float]) -> Array:
    # noise / sqrt(pace) = SHAKE x slope x 3 pace
    quiet = (noise / (3 * SHAKE * reaction.slope)) ** (2 / 3) * dynamics.acts.any(axis=1)
    for i, time in buffers.items():  # a buffer is there to smooth its flow
        quiet[i] = max(quiet[i], time / 20)
    slowest = min(SLOWEST_PACE, SLOW_GROWTH / (dynamics.growth + 1e-12))
    return np.asarray(np.maximum(reaction.dead_time + 1, np.minimum(quiet, slowest)))


def _gains_after(times: Array, dynamics: Dynamics) -> Array:
    """The furthest that each MV takes each CV within that CV's time, dead times apart: [CV, MV]."""
    ends, mvs = np.round(times).astype(int), np.arange(len(dynamics.scales.u))
    steps = dynamics.step_responses(int(ends.max()), delayed=False)[:, :, mvs]
    return np.array([steps[np.abs(steps[:end, i]).argmax(axis=0), i, mvs] for i, end in enumerate(ends)])


def _slowest_time(config: Config, dynamics: Dynamics) -> float:
    """In samples. The MVs that hold interacting CVs apart can take a relative gain times the lags to settle."""
    rows = [cv.setpoint is not None for cv in config.cv.values()]
    gains = balanced(dynamics.steady_gains[rows, : len(config.mv)])[0]
    interaction = float(np.abs(gains * np.linalg.pinv(gains).T).max(initial=1))
    time = dynamics.slowest_lag * interaction
    return time if time > VERY_SLOW else dynamics.slowest_lag


def _horizon(config: Config, dynamics: Dynamics, paces: Array, slowest: float) -> float:
    usual = version_1.planning(config, dynamics).horizon
    wanted = dynamics.effective_dead_times.max() + 3 * slowest
    if dynamics.persistent.any():
        wanted = max(wanted, 6 * paces.max())
    # Equations are predicted anew in every cycle, so for them a long horizon costs far more.
    entries = MOST_ENTRIES / (100 if isinstance(config.model, PythonModel) else 1)
    entries_per_sample = 20 * len(config.mv) * (len(config.mv) + len(config.cv))  # with 20 blocks
    return max(usual, min(float(wanted), entries / entries_per_sample))


def _loads(config: Config, dynamics: Dynamics, reaction: Reaction) -> list[Cause]:
    """An unmeasured load enters where an MV does. Each CV's main MV comes first, then its next."""
    undelayed, mvs, cvs = dynamics.steady.model, list(config.mv), list(config.cv)
    layout, steady = undelayed.layout, dynamics.steady
    # Through a response that comes back, no load could explain a lasting error.
    gains, ramps = dynamics.steady_gains, dynamics.integrating
    peaks = np.abs(dynamics.step_responses(dynamics.window, delayed=False)).max(axis=0)
    lasts = dynamics.reaches & (ramps[:, None] | (np.abs(gains) > LASTING * peaks))
    order = [(i, j) for place in reaction.mvs.T[:3] for i, j in enumerate(place.tolist()) if lasts[i, j]]
    if isinstance(config.model, PythonModel):
        return [named_cause(config, undelayed, mvs[j]) for j in dict.fromkeys(j for _, j in order)]

    # The load acts only on the states behind its CV. In a transfer matrix that is one response, so the filter is small.
    B, C, D = dense(undelayed.F[:, layout.u]), dense(steady.C), dense(undelayed.G[:, layout.u])
    blocks = np.zeros(layout.nx, dtype=int)
    for number, block in enumerate(steady.blocks):
        blocks[block] = number
    loads, point = [], np.zeros(len(undelayed.nominal))
    for i, j in order:
        behind = np.isin(blocks, blocks[C[i] != 0])
        shows = C[:, behind].any(axis=1) | (np.arange(layout.ny) == i)
        state, output = B[:, j] * behind, D[:, j] * shows
        if shows.sum() == 1:
            # It is measured by what it does to the CV in the end; to a level, in each sample.
            gain = dynamics.steady_gains[i, j] * dynamics.scales.y[i] / dynamics.scales.u[j] or 1.0
            loads.append(Cause(cvs[i], "load", point, state / gain, output / gain, cv=i))
        else:
            loads.append(Cause(mvs[j], "bias", point, state, output))
    pushed = np.count_nonzero(np.any([load.state for load in loads[: layout.ny]], axis=0))
    delays = sum(math.ceil(config.samples(cv.delay)) for cv in config.cv.values())
    return loads if pushed + 2 * layout.ny + delays <= MAX_UNCERTAIN else []


def _correlation(config: Config, gains: Array) -> Array:
    """CVs that the MVs move alike are upset alike. Telling them apart quickly would take large moves."""
    linked = np.array([cv.setpoint is not None and cv.measured for cv in config.cv.values()])
    rows = gains * linked[:, None]
    rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-30)
    U, s, _ = np.linalg.svd(rows, full_matrices=False)
    # The root of rows rows', since some upsets come by other ways than the MVs do; and some hit one CV only.
    covariance = U * s @ U.T + 0.03 * np.eye(len(rows))
    size = np.sqrt(covariance.diagonal())
    return np.asarray(covariance / size / size[:, None])
