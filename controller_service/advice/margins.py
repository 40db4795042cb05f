"""How well a tuning rejects loads, and what it pays for that, while no limit is in play."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from controller_service.config import Config
from controller_service.config.values import format_duration
from controller_service.defaults.closed_loop import ClosedLoop, can_analyse
from controller_service.defaults.reaction import Reaction, runs_away
from controller_service.engine import Engine
from controller_service.estimation.augmented import AugmentedModel
from controller_service.mpc.qp import SolverError

HEADER = ["", "recovers from a load in", "peak sensitivity", "MV travel from its noise"]
MEAN_SIZE = math.sqrt(2 / math.pi)  # of a normal variable, in standard deviations


class LoopFigures(NamedTuple):
    cv: str
    recovery: float  # seconds until the error stays under a tenth of its peak, after a load on its main MV
    sluggish: bool
    sensitivity: float
    mv: str  # the one that its noise moves most
    travel: float  # of that MV, in spans per sample
    swing: float  # and its standard deviation

    def texts(self) -> list[str]:
        recovery = format_duration(self.recovery, 2) if math.isfinite(self.recovery) else "too long to tell"
        return [
            recovery,
            f"{self.sensitivity:.3g}",
            f"{self.mv}: {100 * self.travel:.2g} % of span per sample",
        ]


def loop_figures(config: Config, engine: Engine) -> list[LoopFigures]:
    """For each measured CV with a setpoint; none if the loop cannot be analysed."""
    dynamics, mvs = engine.dynamics, list(config.mv)
    system = AugmentedModel(config, dynamics.tangent, dynamics, engine.filter_defaults)
    if not can_analyse(config, system):
        return []
    samples = min(30 * engine.planner.tuning.samples, 6000, int(20 / (dynamics.growth + 1e-9)))
    try:
        loop = ClosedLoop(config, dynamics, engine.plan_defaults, system)
        K = loop.gain(system)
        margins, loads = loop.margins(K), np.abs(loop.load_responses(K, samples))
    except (SolverError, np.linalg.LinAlgError):
        return []
    reaction, found = Reaction.of(config, dynamics), []
    for i, (name, cv) in enumerate(config.cv.items()):
        if cv.setpoint is not None and cv.measured:
            errors, j = loads[:, i, reaction.mvs[i, 0]], int(margins.moves[:, i].argmax())
            since = int(np.argmax(errors[::-1] > errors.max() / 10))
            recovery = (samples - since + 1 if since else math.inf) * bool(errors.max())
            noise = cv.noise_level / cv.scale
            travel, swing = MEAN_SIZE * margins.moves[j, i] * noise, margins.swings[:, i].max() * noise
            sluggish = recovery > 20 * (reaction.dead_time[i] + 1)
            seconds, sensitivity = recovery * config.sample_time, float(margins.sensitivity[i])
            found.append(LoopFigures(name, seconds, sluggish, sensitivity, mvs[j], travel, swing))
    return found


def warnings(config: Config, engine: Engine, figures: list[LoopFigures]) -> Iterator[str]:
    upgrade = "See what `plantmpc upgrade` would make of this file."
    unstable = runs_away(config, engine.dynamics)
    for each in figures:
        asked = config.cv[each.cv].peak_sensitivity
        calmer = f"Give {each.cv} a lower peak_sensitivity, or its bias a lower drift."
        calmer = "Raise the move weights, or lower the drift of the biases." if unstable else calmer
        if asked and abs(each.sensitivity - asked) > 0.1:
            yield f"{each.cv} has a peak sensitivity of {each.sensitivity:.3g}, and not the {asked:g} asked for."
        if each.sensitivity > 2 and not unstable:
            yield f"{each.cv} has a peak sensitivity of {each.sensitivity:.3g}, so model errors will ring. {calmer}"
        if each.swing > 0.05:
            yield (
                f"The noise of {each.cv} swings the MVs by {100 * each.swing:.0f} % of span (standard deviation). "
                f"Check its noise. {upgrade if config.version == 1 else calmer}"
            )
        elif each.sluggish and config.version == 1:
            yield f"{each.cv} recovers slowly from a load, for so short a dead time. {upgrade}"
