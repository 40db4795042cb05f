"""The defaults of version 1 files. Running plants depend on them, so they never change."""

import math

import numpy as np

from controller_service.config import Config
from controller_service.estimation.causes import Cause, named_cause
from controller_service.estimation.disturbances import FilterDefaults
from controller_service.models.dynamics import STABLE, Dynamics
from controller_service.models.model import Array
from controller_service.mpc.tuning import PlanDefaults

WANDER = 0.01  # of a CV's span within one filter time: 0.3 % per sample where dead times are short


def planning(config: Config, dynamics: Dynamics) -> PlanDefaults:
    dead = int(dynamics.effective_dead_times.max())
    settles = min(dead + 3 * dynamics.slowest_lag, 200)
    ramps = max(60, 6 * dead) if dynamics.persistent.any() else 0
    window = dynamics.window if dynamics.unstable else max(dynamics.window, 3 * dead)
    gains = np.abs(dynamics.step_responses(window, delayed=False)[:, :, : len(config.mv)]).max(axis=0)
    # Stabilising a plant takes quick feedback already, which leaves less room for an error in its dead time.
    weights = (10 if dynamics.unstable else 2) * strength(config, gains) ** 2
    horizon = max(40, settles, 2 * dead, ramps)
    return PlanDefaults(horizon, open_ended=False, move_weights=weights, buffers={})


def strength(config: Config, gains: Array) -> Array:
    """Per MV, from gains [CV, MV] in spans. Weighing its moves by this makes it as quick whatever its span."""
    has_setpoint = [cv.setpoint is not None for cv in config.cv.values()]
    gain = np.maximum(np.linalg.norm(gains[has_setpoint], axis=0), 0.3 * gains.max(axis=0))
    return np.where(gain > 0, gain, 1)


def filtering(config: Config, dynamics: Dynamics) -> FilterDefaults:
    """Quicker than these times, an error in a dead time rings."""
    dead_times = dynamics.effective_dead_times + np.array(
        [config.samples(cv.delay) for cv in config.cv.values()]
    )
    times = np.maximum(5, 2 * dead_times)
    if dynamics.unstable:
        times = np.minimum(times, max(1.5, dynamics.window / 4))
    return FilterDefaults(
        candidates=candidates(config, dynamics) if config.estimator.bias is None else [],
        times=times,
        direct_times=np.maximum(10 / 3, 0.4 * dead_times),
        wander=np.full(len(config.cv), WANDER),
        damping=math.sqrt(2),  # critical, for the estimate of a level's imbalance
        correlation=np.eye(len(config.cv)),
    )


def candidates(config: Config, dynamics: Dynamics) -> list[Cause]:
    """A bias on a CV suits stable modes only: beside the others it is unseen, or found very slowly."""
    undelayed = dynamics.steady.model
    layout, mvs, cvs, causes = undelayed.layout, list(config.mv), list(config.cv), []
    if dynamics.unstable:
        late = dynamics.step_responses(5 * dynamics.window, delayed=False)[-1, :, : layout.nu]
        count = int((np.abs(dynamics.poles) > 2 - STABLE).sum())
        drivers = np.argsort(-np.abs(late).max(axis=0), kind="stable")[:count]
        causes += [named_cause(config, undelayed, mvs[i]) for i in drivers]
    taken: set[int] = set()
    for push in dynamics.steady.slow:
        steps = np.zeros((len(undelayed.nominal), 1))
        effect = np.abs(undelayed.step_response(layout.nu + 3, steps, push[:, None])[-1, :, 0])
        row = int(np.argmax(effect / dynamics.scales.y))
        if effect[row] > 0 and (row not in taken or len(taken) < len(dynamics.steady.leaks)):
            namesakes = sum(cause.name.rstrip("'") == cvs[row] for cause in causes)
            name = cvs[row] + "'" * namesakes  # level, level', level''
            state = push / effect[row] * (layout.nu + 3)
            causes.append(Cause(name, "imbalance", steps[:, 0], state, np.zeros(layout.ny)))
            taken.add(row)
    return causes + [named_cause(config, undelayed, name) for name in cvs]
