"""What an engineer should know about a controller file before it meets the plant."""

import itertools
import math
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from controller_service.advice.bench import Bench
from controller_service.advice.operating_point import doubts
from controller_service.config import Config
from controller_service.config.values import format_duration
from controller_service.engine import Engine
from controller_service.errors import InputError
from controller_service.models.dynamics import balanced
from controller_service.simulation.model_plant import ModelPlant

# The plant's gains and dead times over the model's. The MVs take several gain factors in turn, which is
# the error that hurts where CVs interact.
ORDINARY = [((1.0,), 1.0), ((1.2,), 1.2), ((1.2,), 0.8), ((0.8,), 1.2), ((0.8,), 0.8), ((1.2, 0.8), 1.0)]
SEVERE = ((1.5,), 1.5)
SLOW = 500  # samples in a lag that call the sample time into doubt


class Trial(NamedTuple):
    gains: tuple[float, ...]
    delay: float
    stable: bool | None  # None if it could not be tried
    verdict: str


def condition_number(config: Config, engine: Engine) -> float:
    """Of the setpoint CVs' gains, or of all if there are none, once rows and columns are of like size."""
    rows = [name in config.setpoint_cvs or not config.setpoint_cvs for name in config.cv]
    gains = engine.dynamics.steady_gains[rows, : len(config.mv)]
    gains = gains[gains.any(axis=1)][:, gains.any(axis=0)]
    return float(np.linalg.cond(balanced(gains)[0])) if gains.size else 1.0


def advise(config: Config, engine: Engine) -> Iterator[str]:
    yield from engine.notices
    tuning, dynamics = engine.planner.tuning, engine.dynamics
    yield from doubts(config, dynamics)
    if dynamics.slowest_lag > SLOW:
        yield (
            f"The slowest lag is {dynamics.slowest_lag:.0f} samples. Unless a CV is much quicker than that, check "
            "time_unit, or lengthen sample_time."
        )
    condition = condition_number(config, engine)
    if condition > config.tuning.max_condition:
        yield (
            "Some CVs move almost as one, so their setpoints will be met only together. Give one of them limits "
            "instead of a setpoint, or a lower rank."
        )
    elif condition > 30:
        yield "The CVs are hard to move apart: expect large moves, and check the gains before you trust them."
    if len(config.setpoint_cvs) > len(config.mv):
        yield "There are more setpoints than MVs, so not all can be met. Ranks and weights decide which are."

    for name, dead_times in zip(config.cv, dynamics.dead_times.tolist(), strict=True):
        dead = max(dead_times)
        if tuning.horizon <= dead + (0 if tuning.infinite else 2):
            effect = "scheduled changes are seen too late" if tuning.infinite else "moves are planned blind"
            enough = format_duration((2 * dead + 3) * config.sample_time)
            yield (
                f"The horizon is too short for the {format_duration(dead * config.sample_time)} dead time of "
                f"{name}, so {effect}. Set tuning.horizon to {enough} or more."
            )
    if dynamics.persistent.any():
        for name, cv, ramps in zip(config.cv, config.cv.values(), dynamics.integrating, strict=True):
            if (ramps or dynamics.unstable) and not cv.critical:
                yield f"{name} runs away when it is not controlled. Consider critical = true, to shed if it is lost."


def trials(config: Config, engine: Engine, seconds: float = math.inf) -> Iterator[Trial]:
    """The closed loop on the file's own model with errors.

    They end early if the exact model fails, or after so many `seconds`.
    """
    bench = Bench(config, engine, time.monotonic() + seconds)
    for gains, delay in _errors(config, engine):
        gain = dict(zip(config.mv, itertools.cycle(gains))) if len(gains) > 1 else gains[0]
        try:
            ending = bench.run(ModelPlant(config, gain=gain, delay=delay))
            trial = Trial(gains, delay, ending.stable, ending.verdict)
        except InputError as error:
            trial = Trial(gains, delay, None, f"not tried: {error}")
        except TimeoutError:
            yield Trial(gains, delay, None, "takes long; add --trials to wait for this and the rest")
            return
        yield trial
        if trial.stable is False and (gains, delay) == ORDINARY[0]:
            return


def conclude(tried: list[Trial]) -> Iterator[str]:
    failed = [(trial.gains, trial.delay) for trial in tried if trial.stable is False]
    if ORDINARY[0] in failed:
        yield "The loop fails even on its own model. Check the operating point, the gains and the limits above."
    elif any(gains != SEVERE[0] for gains, _ in failed):
        yield (
            "This tuning is not stable under ordinary model errors. Give the CVs a lower peak_sensitivity or a "
            "longer response_time, raise the move weights, or lower the drift of the biases."
        )


def _errors(config: Config, engine: Engine) -> list[tuple[tuple[float, ...], float]]:
    """Those that make a difference to this plant."""
    sensors = any(cv.delay for cv in config.cv.values())
    delayed = sensors or engine.dynamics.tangent.longest_delay > 0
    errors = [(gains, delay if delayed else 1.0) for gains, delay in (*ORDINARY, SEVERE)]
    return [error for error in dict.fromkeys(errors) if len(error[0]) <= len(config.mv)]
