"""The extended Kalman filter on the augmented model."""

from collections.abc import Mapping
from copy import copy
from typing import Any, NamedTuple

import numpy as np

from controller_service.config import Config
from controller_service.estimation import kalman
from controller_service.estimation.augmented import AugmentedModel
from controller_service.estimation.disturbances import FilterDefaults
from controller_service.models.dynamics import Dynamics
from controller_service.models.model import Array, Model, ModelError, finite

Parts = dict[str, Array]  # of an estimator, by the names of its attributes

NOTHING: Array = np.zeros(0)
FAILURES = (ModelError, np.linalg.LinAlgError)  # all that an estimator raises
MAX_GAP = 500  # samples that are worth predicting across; after a longer gap it starts afresh


class Estimate(NamedTuple):
    """What every estimator hands to the planner: x+ = f(point) + state_offset, y = g(point) + output_offset."""

    point: Array  # the present one, with its biases and estimated parameters
    state_offset: Array
    output_offset: Array
    y: Array  # the CVs now, before any sensor's dead time


class Estimator:
    """Call `start` once, then `predict` and `correct` in every cycle. A missing reading is NaN.

    The letters are those of equations 6 to 8: s is the augmented state, P its covariance, r the readings' variances.
    """

    # Attributes by name. They are also the keys of a saved state.
    MEAN: tuple[str, ...] = ("s",)  # those that are linear in the inputs and readings
    MEMORY: tuple[str, ...] = ("s", "P", "inputs", "ceiling")

    def __init__(self, config: Config, model: Model, dynamics: Dynamics, defaults: FilterDefaults) -> None:
        self.system = AugmentedModel(config, model, dynamics, defaults)
        self.r = np.array([cv.noise_level**2 for cv in config.cv.values()])
        self._spans, self._layout = dynamics.scales.y, model.layout
        self._from_readings = config.estimator.start == "readings"
        self._parameters = model.nominal[model.layout.p].tolist()

        self.started = False
        self.s = self.P = NOTHING
        self.inputs = NOTHING  # the latest MVs, DVs and parameters
        self.ceiling = NOTHING  # for each variance. Beyond it, rounding would spoil a correction

        # From the latest prediction, for the correction that follows.
        self._expected = self._H = self._prior = NOTHING
        self.spread = NOTHING  # the standard deviation of each innovation, noise included
        # A linear model's gain settles while the same sensors are read, and need not be worked out again.
        self._K = NOTHING
        self._read: list[bool] = []
        self._converged = False

    # One cycle.

    def start(self, u: list[float], d: list[float], y: Array) -> Array:
        """In the way that the file asks for. Returns what the sensors should read, as `predict` does."""
        return self.start_at(u, d, y if self._from_readings else None)

    def start_at(self, u: list[float], d: list[float], y: Array | None) -> Array:
        """At rest and reading y; or, for None, at the states that the file gives."""
        self.inputs = np.array(u + d + self._parameters)
        self.s, self.P = self.system.start(self.inputs, y)
        first = (self.P + self.system.Q).diagonal()
        self.ceiling = np.where(first > 0, 1e14 * first, 1e300)
        self.started, self._converged = True, False
        self._prior = self.P
        return self._expect()

    def predict(self, u: list[float], d: list[float], samples: int = 1) -> Array:
        """Advance to the present, given the MVs that acted. Returns what the sensors should read."""
        before = self.inputs
        acting = before.copy()  # a DV acts from the time it is read
        acting[: len(u)] = u
        if samples != 1:
            self._converged = False
        P = self.P
        for _ in range(samples):
            self.s, F = self.system.step(self.s, before, acting)
            P = self._prior if self._converged else kalman.propagate(P, F, self.system.Q)
            before = acting
        self.inputs, self._prior = np.array(u + d + self._parameters), P
        return self._expect()

    def correct(self, y: Array) -> Estimate:
        read = ~np.isnan(y)
        K = self._correct_covariance(read)
        # Equation 8: s = s + K (y - expected)
        self.s[self.system.uncertain] += K.dot((y - self._expected)[read])
        self.system.bound(self.s)
        return self.present()

    def note_masks(self, cvs: list[int]) -> None:
        """Call it after `correct`. Those of these sensors that have a `settle_lag` may come back far out."""
        for cv in cvs:
            if cv in self.system.fading:
                error = self.system.fading[cv]
                self.s[self.system.uncertain[error]] = 0
                P = self.P.copy()
                P[error, :] = P[:, error] = 0
                P[error, error] = (self._spans[cv] / 2) ** 2
                self._set_covariance(P)

    def coast(self, samples: int) -> None:
        """Let time pass in which nothing was read."""
        if self.started and samples:
            try:
                self.predict(*self.last_inputs(), samples)
                self.correct(np.full(self._layout.ny, np.nan))
            except ModelError:
                self.reset()

    def reset(self) -> None:
        """Forget the estimate, until the next `start`."""
        self.started = False

    # The estimate as it stands.

    def present(self) -> Estimate:
        point = self.system.point(self.s, self.inputs)
        return checked(point, self.system.model.output(point), *self.system.offsets(self.s))

    def last_inputs(self) -> tuple[list[float], list[float]]:
        """The MVs and the DVs."""
        inputs, nu, nd = self.inputs.tolist(), self._layout.nu, self._layout.nd
        return inputs[:nu], inputs[nu : nu + nd]

    def sensed(self) -> Array:
        """What the sensors would read of it."""
        y, _ = self.system.measure(self.s, self.inputs)
        return y

    def variances(self) -> Array:
        """Of what the sensors would read of it, without their noise."""
        _, H = self.system.measure(self.s, self.inputs)
        return kalman.variances(self.P, H)

    def uncertainties(self) -> Array:
        """The CVs' standard deviations. The error that a masked sensor may come back with is no part of its CV."""
        H = self.system.measure(self.s, self.inputs)[1].copy()
        H[:, list(self.system.fading.values())] = 0
        return np.asarray(np.sqrt(np.abs(kalman.variances(self.P, H))))

    def parameters(self) -> dict[str, float]:
        """And biases, by name."""
        disturbances = self.system.disturbances
        if not (self.started and disturbances.names):
            return {}
        values = disturbances.base + self.s[self.system.b]
        return dict(zip(disturbances.names, values.tolist(), strict=True))

    def overreaches(self, y: Array) -> bool:
        """Whether correcting for these readings would throw the estimate somewhere from which it cannot return."""
        return False

    # Changing it by other means than a reading.

    def shift(self, u: list[float], d: list[float], y_before: Array, y_after: Array) -> None:
        """Take it that the inputs have long been u and d, and that the CVs rest at y_after, not y_before.

        The estimate moves by the difference of the two rest points, so whatever is under way carries on. The
        biases see to it that each CV ends up as asked; one that is NaN follows the model.
        """
        before, after = copy(self), copy(self)
        before.start_at(*self.last_inputs(), y_before)
        after.start_at(u, d, y_after)
        self.place(self, after.distance_from(before))
        self.inputs = after.inputs

    def distance_from(self, other: "Estimator") -> Parts:
        return {name: np.nan_to_num(getattr(self, name) - getattr(other, name)) for name in self.MEAN}

    def place(self, origin: "Estimator", distance: Parts) -> None:
        """Put the estimate at this distance from another's. The covariance stays."""
        for name in self.MEAN:
            setattr(self, name, getattr(origin, name) + distance.get(name, 0.0))
        self.system.bound(self.s)

    def take_over(self, other: "Estimator") -> None:
        """Carry on from a filter with other biases, with the same CVs and whatever is under way."""
        self.start_at(*other.last_inputs(), other.present().y)
        self.s = self.system.translate(other.system, other.s, other.inputs)

    def settle(self) -> None:
        """Be as sure as after long running with every sensor, and not as doubtful as at a start."""
        _, F = self.system.step(self.s, self.inputs, self.inputs)
        _, H = self.system.measure(self.s, self.inputs)
        prior = kalman.steady_prior(F, H, self.system.Q, self.r)
        if finite(prior):
            prior = (prior + prior.T) / 2
            self._set_covariance(kalman.correct(prior, kalman.gain(prior, H, self.r), H, self.r))

    def doubt(self, variances: Array) -> None:
        """Be no surer of any CV than this."""
        lacking = np.maximum(variances - self.variances(), 0)
        _, H = self.system.measure(self.s, self.inputs)
        H = H / self._spans[:, None]
        # Equation 10: each column is the likeliest change of the state that shows in one CV alone.
        K = self.P @ H.T @ np.linalg.pinv(H @ self.P @ H.T, 1e-10, hermitian=True) / self._spans
        self._set_covariance(self.P + (K * lacking) @ K.T)

    def snapshot(self) -> Parts:
        return {name: getattr(self, name).copy() for name in self.MEMORY}

    def restore(self, saved: Mapping[str, Any] | None) -> None:
        """From a snapshot, or the same as lists."""
        self.started = saved is not None
        if saved is not None:
            for name in self.MEMORY:
                setattr(self, name, np.array(saved[name], dtype=float))
            self._set_covariance(self.P.reshape(len(self.P), len(self.P)))  # an empty list has lost its shape

    def _set_covariance(self, P: Array) -> None:
        self.P, self._converged = P, False

    def _expect(self) -> Array:
        self._expected, self._H = self.system.measure(self.s, self.inputs)
        if not self._converged:
            self.spread = np.sqrt(np.abs(kalman.variances(self._prior, self._H)) + self.r)
        return self._expected

    def _correct_covariance(self, read: Array) -> Array:
        """Equations 7 and 8, with only the sensors that were `read`. Returns the gain K."""
        same_sensors = read.tolist() == self._read
        if same_sensors and self._converged:
            return self._K
        prior = self._prior
        if not (prior.diagonal() <= self.ceiling).all():
            raise ModelError("the estimate has lost all certainty")
        H, r = self._H.compress(read, axis=0), self.r[read]
        K = kalman.gain(prior, H, r) if len(r) else np.zeros((len(prior), 0))
        P = kalman.correct(prior, K, H, r)
        just_started = prior is self.P
        self._converged = self.system.linear and same_sensors and not just_started and _equal(P, self.P)
        self.P, self._K, self._read = P, K, read.tolist()
        return K


def _equal(P: Array, other: Array) -> bool:
    """Whether two covariances differ only by rounding."""
    deviations = np.sqrt(np.abs(P.diagonal()))
    return bool((np.abs(P - other) <= 1e-13 * deviations * deviations[:, None]).all())


def checked(point: Array, model_output: Array, state_offset: Array, output_offset: Array) -> Estimate:
    y = model_output + output_offset
    if not (finite(point) and finite(y)):
        raise ModelError("the estimate is not finite")
    return Estimate(point, state_offset, output_offset, y)
