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

MAX_ENTRIES = 100_000_000  # in the dynamic matrix: 800 MB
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
        options, mvs, cvs = config.tuning, config.mv.values(), config.cv.values()
        self.infinite = options.infinite_horizon
        self.response_times = np.array([config.samples(cv.response_time or 0) for cv in cvs])

        # Times, in samples.
        self.horizon = self._horizon(config, dynamics, defaults.horizon)
        self.samples = self.horizon  # that are predicted
        if self.infinite:  # the tail can be summed only once every dead time has passed
            self.samples += dynamics.tangent.longest_delay
        self.window = dynamics.window + dynamics.tangent.longest_delay  # in which a response is judged
        self.open_ended = defaults.open_ended and self.infinite and not (options.blocks or options.horizon)
        self.blocks = self._blocks(config)
        self.knots = np.cumsum(self.blocks)  # where each block ends
        self.unknowns = len(self.blocks) * len(mvs)
        if self.unknowns > MAX_UNKNOWNS or self.samples * (len(cvs) + len(mvs)) * self.unknowns > MAX_ENTRIES:
            raise InputError(
                f"tuning: {len(self.blocks)} blocks over {self.samples} samples are too many for this plant; "
                "shorten tuning.horizon, or set fewer and longer tuning.blocks"
            )

        # Equation 11: u[j] = basis[j] z, a ramp within each block, and level after the last.
        self.basis = interpolation(np.arange(1, self.samples + 1), np.r_[0, self.knots])[:, 1:]
        # The D of equation 17: each block's move, for one MV and then for all.
        self.differences = np.eye(len(self.blocks)) - np.eye(len(self.blocks), k=-1)
        self.block_moves = np.kron(self.differences, np.eye(len(mvs)))
        self.move_rows = self.block_moves[len(mvs) :]  # the first block's limit is a plain bound on z

        # The weights of equation 16.
        self.move_weights = _given([mv.move_weight for mv in mvs], defaults.move_weights)
        pull = np.zeros(len(mvs))
        if self.infinite:
            pull = np.minimum(defaults.move_weights, self.move_weights) / 250
        self.target_weights = _given([mv.target_weight for mv in mvs], pull)
        self.hold_weights = np.array([mv.hold_weight for mv in mvs])
        cv_weights = self._default_cv_weights(config, dynamics)
        self.cv_weights = _given([cv.weight for cv in cvs], cv_weights)
        self.stage_weights = _repeat_last(options.stage_weights, self.samples)
        self.stage_move_weights = _repeat_last(options.stage_move_weights, len(self.blocks))

        self.limit_ranks = np.array([cv.limit_rank for cv in cvs]).T  # [side, CV]
        self.limit_shares = np.array([cv.limit_weight for cv in cvs])  # within a rank
        self.limit_weights = self.limit_shares * np.maximum(cv_weights, 1)  # against the errors, in the NLP

        # The share of its way to mid-range that a buffer is asked to go within one horizon.
        buffers = defaults.buffers if self.infinite else {}
        self.buffers = {i: min(self.horizon / time, 1) for i, time in buffers.items()}

    def _default_cv_weights(self, config: Config, dynamics: Dynamics) -> Array:
        weights = np.array([cv.setpoint is not None for cv in config.cv.values()], dtype=float)
        responses = np.abs(dynamics.step_responses(math.ceil(self.response_times.max()), delayed=False))
        for i in np.flatnonzero(self.response_times):
            # e^2 + (T de/dt)^2 is least for a decay in the time T, if it outweighs the cost of the moves.
            time = max(self.response_times[i], 1)
            effort = self.target_weights + self.hold_weights + self.move_weights / time**2
            effect = np.maximum(responses[: math.ceil(time), i, : len(config.mv)].max(axis=0), 1e-6)
            weights[i] = np.clip(100 * (effort / effect**2).min(), 1, 1e6)
        return weights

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


def interpolation(times: Array, nodes: Array) -> Array:
    """The matrix that takes values at the nodes to values at the times, along straight lines."""
    return np.array([np.interp(times, nodes, row) for row in np.eye(len(nodes))]).T


def _growing(samples: int, count: int) -> list[int]:
    """Lengths that start at one, grow by a constant factor and add up to `samples`."""
    low, high = 1.0, float(samples)
    for _ in range(50):  # bisection for the factor
        factor = (low + high) / 2
        if (factor ** np.arange(count)).sum() < samples:
            low = factor
        else:
            high = factor
    blocks = np.floor(low ** np.arange(count)).astype(int)
    left_over = samples - blocks.sum()
    blocks[count - left_over :] += 1
    return [int(length) for length in blocks]


def _given(values: list[float | None], defaults: Array) -> Array:
    return np.array(
        [default if value is None else value for value, default in zip(values, defaults, strict=True)]
    )


def _repeat_last(values: list[float], length: int) -> Array:
    return np.array([values[min(i, len(values) - 1)] for i in range(length)])
