"""The filter's model, linearised along its own estimates over the data.

For a change q in the model, the deviation w from those estimates follows a linear model:

    w+ = F w + B q,    innovation = the recorded one - H w - D q

On it, other noises and parameters can be tried without integrating the equations again. q stacks the changes of the
chosen parameters, and a lag in samples for each MV, DV and CV. Models tend to leave out the lags of valves and sensors,
and the parameters would otherwise be bent to make up for them. Without parameters, q is empty.
"""

from collections.abc import Iterator
from copy import copy
from typing import NamedTuple

import numpy as np

from controller_service.calibration.data import Data
from controller_service.config import Config
from controller_service.estimation import kalman
from controller_service.estimation.augmented import AugmentedModel
from controller_service.models.model import Array, Matrix, Model, ModelError, finite

VAGUE = 100  # times the file's first covariance, so that a low drift does not also mean a well-known start
NUDGE = 1e-4  # of a parameter's size


class Step(NamedTuple):
    """One cycle, for the states that the covariance covers."""

    F: Array
    B: Array  # at a start, how the first state depends on q
    start: Array | None  # the first covariance, at the start of a stretch
    rows: Array  # the CVs that were read; the next three have only these
    H: Array
    D: Array
    innovation: Array
    correction: Array
    faded: list[tuple[int, float]]  # the errors of masked sensors, and the variance to which each is reset


def linearise_along(data: Data, config: Config, system: AugmentedModel, chosen: list[int]) -> list[Step]:
    """`chosen` are the places of the parameters to be fitted, among the model's."""
    if chosen:
        system = copy(system)
        system.model = _Remembering(system.model)
    with np.errstate(all="ignore"):
        return list(_steps(data, config, system, _Slopes(system, chosen)))


def _steps(data: Data, config: Config, system: AugmentedModel, slopes: "_Slopes") -> Iterator[Step]:
    layout, uncertain = system.model.layout, system.uncertain
    r = np.array([cv.noise_level**2 for cv in config.cv.values()])
    spans = [cv.scale for cv in config.cv.values()]
    s = before = P = np.zeros(0)
    for u, d, y, masked, age in zip(data.u, data.d, data.y, data.masked, data.age, strict=True):
        now, start = np.concatenate((u, d, system.model.nominal[layout.p])), None
        if age == 0:
            s, P = system.start(now, y)
            F, B = np.eye(len(P)), slopes.of_start(s, now, y)
            start = P = VAGUE * P
        else:
            acting = np.concatenate((u, before[layout.nu :]))  # a DV acts from the time it is read
            B = slopes.of_step(s, before, acting)
            s, F = system.step(s, before, acting)
            P = kalman.propagate(P, F, system.Q)
        expected, H = system.measure(s, now)
        if not (finite(expected) and finite(P)):
            raise ModelError("the estimate is not finite")
        rows = np.flatnonzero(np.isfinite(y))
        H, D, innovation = H[rows], slopes.of_readings(s, now, expected)[rows], (y - expected)[rows]
        prior = s[uncertain]
        if len(rows):
            K = kalman.gain(P, H, r[rows])
            s[uncertain] += K @ innovation
            system.bound(s)
            P = kalman.correct(P, K, H, r[rows])
        faded = [(i, (spans[cv] / 2) ** 2) for cv, i in system.fading.items() if masked[cv]]
        yield Step(F, B, start, rows, H, D, innovation, s[uncertain] - prior, faded)
        for i, variance in faded:
            P = P.copy()
            P[i], P[:, i], s[uncertain[i]] = 0, 0, 0
            P[i, i] = variance
        before = now


class _Slopes:
    """B and D. Ask for them cycle by cycle: `of_start` or `of_step`, then `of_readings`."""

    def __init__(self, system: AugmentedModel, chosen: list[int]) -> None:
        self._system, layout = system, system.model.layout
        self._lagged = layout.nu + layout.nd
        self._places = [self._lagged + i for i in chosen]  # among the inputs
        self._size = len(chosen) + self._lagged + layout.ny if chosen else 0
        self._acted = self._read = self._sensed = self._change = np.zeros(0)  # in the last cycle

    def of_start(self, s: Array, inputs: Array, y: Array) -> Array:
        system, B = self._system, np.zeros((len(s), self._size))
        self._acted = self._read = inputs
        self._sensed = system.measure(s, inputs)[0]
        for j, place in enumerate(self._places):
            nudge, nudged = NUDGE * (abs(inputs[place]) or 1), inputs.copy()
            nudged[place] += nudge
            B[:, j] = (system.start(nudged, y)[0] - s) / nudge
        return np.asarray(B[system.uncertain])

    def of_step(self, s: Array, before: Array, acting: Array) -> Array:
        system, B = self._system, np.zeros((len(s), self._size))
        if self._size:
            jacobian = system.model.step_jacobian(system.point(s, acting))[1]
            B[system.x] = self._by_q(jacobian, acting - self._acted)
            B[system.past] = np.vstack((self._of_outputs(s, before), B[system.past]))[system.lines.sources]
            self._acted, self._sensed = acting, system.measure(s, before)[0]
        return np.asarray(B[system.uncertain])

    def of_readings(self, s: Array, inputs: Array, expected: Array) -> Array:
        system, ny = self._system, len(expected)
        if not self._size:
            return np.zeros((ny, 0))
        self._change, self._read = inputs - self._read, inputs
        D = system.lines.sensors[:, :ny] @ self._of_outputs(s, inputs)
        D[:, -ny:] = np.diag(self._sensed - expected)
        return np.asarray(D)

    def _of_outputs(self, s: Array, inputs: Array) -> Array:
        system = self._system
        return self._by_q(system.model.output_jacobian(system.point(s, inputs))[1], self._change)

    def _by_q(self, jacobian: Array, change: Array) -> Array:
        """From a Jacobian by the model's point. An input that lags falls short by its latest `change`."""
        layout = self._system.model.layout
        by_inputs = jacobian[:, layout.nx :]
        lags = -(by_inputs * change)[:, : self._lagged]
        return np.hstack((by_inputs[:, self._places], lags, np.zeros((len(jacobian), layout.ny))))


class _Remembering(Model):
    """The filter and the slopes ask for the same step in turn, and integrating it is most of the work."""

    def __init__(self, model: Model) -> None:
        self.layout, self.nominal, self._model = model.layout, model.nominal, model
        self._last: dict[bytes, tuple[Array, Matrix]] = {}

    def step(self, v: Array) -> Array:
        return self._model.step(v)

    def output(self, v: Array) -> Array:
        return self._model.output(v)

    def step_jacobian(self, v: Array) -> tuple[Array, Matrix]:
        if v.tobytes() not in self._last:
            self._last = {v.tobytes(): self._model.step_jacobian(v)}
        return self._last[v.tobytes()]

    def output_jacobian(self, v: Array) -> tuple[Array, Matrix]:
        return self._model.output_jacobian(v)
