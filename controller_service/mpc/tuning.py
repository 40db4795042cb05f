"""The horizon, the blocks and the weights: as the file sets them, or else by its defaults."""

import math
from typing import NamedTuple

import numpy as np

from controller_service.config import Config
from controller_service.config.schema import MAX_SAMPLES
from controller_service.config.values import format_duration
from controller_service.errors import InputError
from controller_service.models.dynamics import Dynamics
from controller_service.models.model import Array

MAX_ENTRIES = 100_000_000  # in the prediction matrix: 800 MB
MAX_UNKNOWNS = 2000


class PlanDefaults(NamedTuple):
    """What the file leaves to its defaults."""

    horizon: float  # in samples
    open_ended: bool  # that horizon has no tail
    move_weights: Array
    buffers: dict[int, float]  # the CVs that are drawn to mid-range, and in how many samples


class Tuning:
    """The unknowns z are each MV's value at the end of each block, in spans from its present value."""

    def __init__(self, config: Config, dynamics: Dynamics, defaults: PlanDefaults) -> None:
        options, mvs, cvs = config.tuning, list(config.mv.values()), list(config.cv.values())
        self.infinite = options.infinite_horizon
        self.response_times = np.array([config.samples(cv.response_time or 0) for cv in cvs])
        self.horizon = self._horizon(config, dynamics, defaults.horizon)
        # The tail can be summed once every dead time has passed, so the prediction goes on until then.
        self.samples = self.horizon + dynamics.tangent.longest_delay * self.infinite
        self.open_ended = defaults.open_ended and self.infinite and not (options.blocks or options.horizon)
        self.blocks = self._blocks(config)
        unknowns = len(self.blocks) * len(mvs)
        if unknowns > MAX_UNKNOWNS or self.samples * (len(cvs) + len(mvs)) * unknowns > MAX_ENTRIES:
            raise InputError(
                f"tuning: {len(self.blocks)} blocks over {self.samples} samples are too many for this plant; "
                "shorten tuning.horizon, or set fewer and longer tuning.blocks"
            )
        self.knots = np.cumsum(self.blocks)
        times, nodes = np.arange(1, self.samples + 1), np.r_[0, self.knots]
        # u[j] = basis[j] z: a ramp within each block, and level after the last.
        self.basis = np.array([np.interp(times, nodes, row) for row in np.eye(len(nodes))[1:]]).T

        self.move_weights = _given([mv.move_weight for mv in mvs], defaults.move_weights)
        pull = np.minimum(defaults.move_weights, self.move_weights) / 250 * self.infinite
        self.target_weights = _given([mv.target_weight for mv in mvs], pull)
        self.hold_weights = np.array([mv.hold_weight for mv in mvs])

        # The share of its way to mid-range that a buffer is asked to go within one horizon.
        self.buffers = {
            i: min(self.horizon / time, 1) for i, time in defaults.buffers.items() if self.infinite
        }

        weights = np.array([cv.setpoint is not None for cv in cvs], dtype=float)
        responses = np.abs(dynamics.step_responses(math.ceil(self.response_times.max()), delayed=False))
        responses = responses[:, :, : len(mvs)]
        for i in np.flatnonzero(self.response_times):
            # e^2 + (T de/dt)^2 is least for a decay in the time T, if it outweighs the cost of the moves.
            time = max(self.response_times[i], 1)
            effort = self.target_weights + self.hold_weights + self.move_weights / time**2
            effect = np.maximum(responses[: math.ceil(time), i].max(axis=0), 1e-6)
            weights[i] = np.clip(100 * (effort / effect**2).min(), 1, 1e6)
        self.cv_weights = _given([cv.weight for cv in cvs], weights)
        self.limit_weights = np.array([cv.limit_weight for cv in cvs]) * np.maximum(weights, 1)
        self.limit_shares = np.array([cv.limit_weight for cv in cvs])
        self.limit_ranks = np.array([cv.limit_rank for cv in cvs]).T  # [side, CV]
        self.window = (
            dynamics.window + dynamics.tangent.longest_delay
        )  # samples in which a response is judged
        self.stage_weights = _repeat_last(options.stage_weights, self.samples)
        self.stage_move_weights = _repeat_last(options.stage_move_weights, len(self.blocks))

    def _horizon(self, config: Config, dynamics: Dynamics, usual: float) -> int:
        options = config.tuning
        if options.horizon is not None:
            horizon = max(1, round(config.samples(options.horizon)))
        elif options.blocks and self.infinite:
            horizon = sum(options.blocks)
        else:
            horizon = round(min(max(usual, 5 * self.response_times.max()), MAX_SAMPLES))
            if dynamics.unstable:
                horizon = max(3, min(horizon, int(math.log(300) / dynamics.growth)))
            horizon = max(
                horizon, sum(options.blocks or []), round(config.samples(options.control_horizon or 0))
            )
        if dynamics.unstable and horizon * dynamics.growth > math.log(1e6):
            most = format_duration(int(math.log(1e6) / dynamics.growth) * config.sample_time)
            raise InputError(
                "tuning.horizon: the unstable mode grows over a millionfold in this time, which spoils the "
                f"arithmetic; shorten it to {most} or less, or shorten sample_time"
            )
        return horizon

    def _blocks(self, config: Config) -> list[int]:
        options, horizon = config.tuning, self.horizon
        if options.control_horizon is None and options.blocks is None:
            count = min(horizon, max(4, min(20, 400 // len(config.mv))))
            # Without a tail the MVs go to their target at the very last, where that cannot bend the rest of the plan.
            return [*_growing(horizon - 10, count), 10] if self.open_ended else _growing(horizon, count)
        key = "blocks" if options.blocks else "control_horizon"
        moves = sum(options.blocks or [max(1, round(config.samples(options.control_horizon or 0)))])
        if moves > min(horizon, MAX_SAMPLES):
            most = min(horizon, MAX_SAMPLES)
            raise InputError(f"tuning.{key}: {moves} samples are more than the horizon's {most}; shorten it")
        blocks = options.blocks or [1] * moves
        # An infinite horizon ends at the target, so a last block takes the MVs there.
        return [*blocks, horizon - moves] if self.infinite and moves < horizon else blocks


def _growing(samples: int, count: int) -> list[int]:
    """Lengths that start at one, grow by a constant factor and add up to `samples`."""
    low, high = 1.0, float(samples)
    for _ in range(50):
        factor = (low + high) / 2
        low, high = (factor, high) if (factor ** np.arange(count)).sum() < samples else (low, factor)
    blocks = np.floor(low ** np.arange(count)).astype(int)
    blocks[count - (samples - blocks.sum()) :] += 1
    return [int(length) for length in blocks]


def _given(values: list[float | None], defaults: Array) -> Array:
    return np.array(
        [default if value is None else value for value, default in zip(values, defaults, strict=True)]
    )


def _repeat_last(values: list[float], length: int) -> Array:
    return np.array((values + values[-1:] * length)[:length])
