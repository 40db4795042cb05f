"""Removing offset without biases: the filter's own correction is taken to repeat in every future sample."""

import math

import numpy as np

from controller_service.config import Config
from controller_service.errors import InputError
from controller_service.estimation import kalman
from controller_service.estimation.disturbances import FilterDefaults
from controller_service.estimation.estimator import NOTHING, Estimate, Estimator, checked
from controller_service.models.dynamics import Dynamics
from controller_service.models.model import Array, Model, dense, finite

SURPRISE = 0.1  # an innovation that is worth a second look, in spans
BEND = 0.02  # by how much the model may then differ from its tangent


class OffsetEstimator(Estimator):
    """Tatjewski's state and output disturbances, or the Disturbance-Kalman state.

    A blind sensor is taken to miss the prediction by as much as it last did, so its offsets hold.
    """

    _OFFSETS = ("state_offset", "output_offset", "held", "smoothed", "in_transit")
    MEAN = Estimator.MEAN + _OFFSETS
    MEMORY = Estimator.MEMORY + _OFFSETS

    def __init__(self, config: Config, model: Model, dynamics: Dynamics, defaults: FilterDefaults) -> None:
        super().__init__(config, model, dynamics, defaults)
        options = config.estimator
        self._exact = options.method == "disturbance-kalman"
        self._offset_pole = _pole(options.offset_filter, config.sample_time)
        self._measurement_pole = _pole(options.measurement_filter, config.sample_time)
        self.state_offset = self.output_offset = NOTHING  # v and w of equation 9
        self.held = NOTHING  # the last innovation
        self.smoothed = NOTHING  # the last readings, or what stood in for them
        self.in_transit = NOTHING  # corrections to outputs that have not reached their sensors yet
        self._every_sensor = np.ones(len(self.r), dtype=bool)
        scales = dynamics.scales
        self._state_sizes = np.r_[scales.x, np.ones(model.layout.nx - len(scales.x))]
        shown = dense(dynamics.steady.C) * self.system.disturbances.state_noise / scales.y[:, None]
        if self._exact and (not shown.size or np.linalg.matrix_rank(shown) < len(self.r)):
            raise InputError(
                'estimator.method: "disturbance-kalman" needs states with noise that can match every CV at once; '
                'use "state-disturbance"'
            )

    def start_at(self, u: list[float], d: list[float], y: Array | None) -> Array:
        nx, ny = self._layout.nx, self._layout.ny
        self.state_offset, self.output_offset = np.zeros(nx), np.zeros(ny)
        self.held, self.smoothed = np.zeros(ny), np.full(ny, np.nan)
        self.in_transit = np.zeros(len(self.system.lines.sources))
        expected = super().start_at(u, d, y)
        if y is None:
            return expected
        # The offsets that fit the readings are the filter's own fixed point, so it is run up to there.
        for _ in range(2000):
            before = self.s[self.system.x] / self._state_sizes
            self.correct(y)
            expected = self.predict(u, d)
            if np.allclose(self.s[self.system.x] / self._state_sizes, before, rtol=0, atol=1e-10):
                break
        return expected

    def predict(self, u: list[float], d: list[float], samples: int = 1) -> Array:
        return super().predict(u, d, samples) + self.held

    def overreaches(self, y: Array) -> bool:
        """The exact correction follows the model's tangent however far that leads.

        After a wild reading it can end at states that make no sense and yet give the right output, such as a
        ratio of two negative amounts. It then meets every later reading from there, so no innovation shows it.
        """
        if not self._exact or self.system.linear:
            return False
        innovation = np.nan_to_num(y - self._expected - self.held)
        if np.abs(innovation / self._spans).max() < SURPRISE:
            return False
        corrected, model = self.s.copy(), self.system.model
        corrected[self.system.uncertain] += self._exact_gain() @ innovation
        before, after = self.system.point(self.s, self.inputs), self.system.point(corrected, self.inputs)
        g, G = model.output_jacobian(before)
        bend = (model.output(after) - g - G @ (after - before)) / self._spans
        return not finite(bend) or bool(np.abs(bend).max() >= BEND)

    def take_over(self, other: Estimator) -> None:
        self.restore(other.snapshot())

    def sensed(self) -> Array:
        return self.smoothed

    def present(self) -> Estimate:
        point = self.system.point(self.s, self.inputs)
        return checked(point, self.system.model.output(point), self.state_offset, self.output_offset)

    def correct(self, y: Array) -> Estimate:
        system, read = self.system, ~np.isnan(y)
        if self._measurement_pole:
            y = np.where(np.isnan(self.smoothed), y, _lag(self.smoothed, y, self._measurement_pole))
        y = self.smoothed = np.where(read, y, self._expected + self.held)
        innovation = y - self._expected
        K = self._correct_covariance(self._every_sensor)
        if self._exact:
            K = self._exact_gain()
        correction = np.zeros(len(self.s))
        correction[system.uncertain] = K.dot(innovation)
        self.s += correction

        # Equation 9: v = K (y - expected)
        self.state_offset = _lag(self.state_offset, correction[system.x], self._offset_pole)
        self.held = _lag(self.held, innovation, self._offset_pole)

        # Equation 9: w = y - g(x). The exact correction leaves none, but for what it did in the delay lines.
        point = system.point(self.s, self.inputs)
        output = system.model.output(point)
        if system.delayed:
            # The planner's prediction has no such lines, so what was corrected in them belongs to w.
            moved_on = np.r_[np.zeros(len(y)), self.in_transit][system.lines.sources]
            self.in_transit = moved_on + correction[system.past]
            sensed = system.lines.sensors @ np.r_[output, self.s[system.past] - self.in_transit]
            self.output_offset = np.where(read, y - sensed, self.output_offset)
        elif not self._exact:
            self.output_offset = np.where(read, y - output, self.output_offset)
        return checked(point, output, self.state_offset, self.output_offset)

    def _exact_gain(self) -> Array:
        """Equation 10. It is where repeating the correction until the estimate meets the reading ends."""
        return kalman.gain(self._prior, self._H, np.zeros(len(self.r)))


def _pole(time: float | None, sample_time: float) -> float:
    return math.exp(-sample_time / time) if time else 0.0


def _lag(old: Array, new: Array, pole: float) -> Array:
    """One sample of a first-order filter."""
    return pole * old + (1 - pole) * new if pole else new
