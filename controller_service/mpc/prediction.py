"""Every kind of prediction hands over the same two things: a free response, and how the moves change it."""

from dataclasses import dataclass
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from controller_service.estimation.estimator import Estimate
from controller_service.models.dynamics import Dynamics
from controller_service.models.linear import LinearModel, linearise
from controller_service.models.model import Array, Model, ModelError
from controller_service.models.steady import Steady
from controller_service.mpc.tuning import Tuning


@dataclass(eq=False)
class Response:
    """The effect of the unknowns z. A linear model keeps one for good, and with it all that is built on it."""

    S: Array  # on the CVs in spans, [sample x CV, z]
    terminal: Array  # on the last state, without delay lines
    steady: Steady | None  # the same plant at rest; for an infinite horizon


class Forecast(NamedTuple):
    """For z = 0."""

    y: Array  # in spans, [sample, CV]
    x: Array  # the last state, without delay lines
    response: Response


class Predictor:
    def __init__(self, model: Model, dynamics: Dynamics, tuning: Tuning, kind: str) -> None:
        self._model, self._scales, self._tuning, self._kind = model, dynamics.scales, tuning, kind
        at = self._at = model.layout
        self._lasting = len(dynamics.scales.x)
        # The MVs at each sample, as a matrix on z.
        self._inputs = np.kron(tuning.basis, np.diag(self._scales.u)).reshape(tuning.samples, at.nu, -1)
        self._fixed, self._shortcut = None, None
        if isinstance(model, LinearModel):
            self._fixed = self._respond(repeat(model.F), repeat(model.G), dynamics.steady)
            if tuning.samples * at.ny * at.nx <= 500_000:
                self._shortcut = _drift(model, tuning.samples, self._lasting, np.eye(at.nx))

    def forecast(self, estimate: Estimate, dv_changes: Array | None, guess: Array) -> Forecast:
        """`guess` is the z along which a trajectory is linearised."""
        if self._kind in ("nplpt", "nlp"):
            return self._along(estimate, dv_changes, guess)
        tangent = linearise(self._model, estimate.point)
        response = self._fixed or self._respond(repeat(tangent.F), repeat(tangent.G), self._steady(tangent))
        if self._kind == "npl" or dv_changes is not None:
            model = self._model if self._kind == "npl" else tangent
            path = model.rollout(*self.arguments(estimate, dv_changes, 0 * guess))
            return self._finite(path.y + estimate.output_offset, path.x[: self._lasting], response)

        # With the inputs held, all that happens follows from the first step, r = f(v) - x.
        x = estimate.point[self._at.x]
        r = tangent.step(estimate.point) + estimate.state_offset - x
        if self._shortcut:
            dy, dx = self._shortcut[0] @ r, self._shortcut[1] @ r
        else:
            dy, dx = _drift(tangent, self._tuning.samples, self._lasting, r)
        return self._finite(dy.reshape(-1, self._at.ny) + estimate.y, x[: self._lasting] + dx, response)

    def arguments(
        self, estimate: Estimate, dv_changes: Array | None, z: Array
    ) -> tuple[Array, Array, Array, Array]:
        """For `Model.rollout`."""
        at = self._at
        acting = np.empty((self._tuning.samples, len(estimate.point) - at.nx))
        acting[:] = estimate.point[at.nx :]
        acting[:, : at.nu] += self._inputs @ z
        seen = acting
        if dv_changes is not None:
            seen, dvs = acting.copy(), slice(at.nu, at.nu + at.nd)
            seen[:, dvs] += dv_changes
            acting[1:, dvs] += dv_changes[:-1]
        return estimate.point[at.x], acting, seen, estimate.state_offset

    def _along(self, estimate: Estimate, dv_changes: Array | None, guess: Array) -> Forecast:
        x, acting, seen, offset = self.arguments(estimate, dv_changes, guess)
        path = self._model.rollout(x, acting, seen, offset, jacobians=True)
        # The target and the tail lie beyond the horizon, so they use the tangent at its end.
        steady = (
            self._steady(linearise(self._model, np.r_[path.x, seen[-1]])) if self._tuning.infinite else None
        )
        response = self._respond(path.F, path.G, steady)
        y = path.y + estimate.output_offset - (response.S @ guess).reshape(path.y.shape) * self._scales.y
        return self._finite(y, path.x - response.terminal @ guess, response)

    def _steady(self, tangent: LinearModel) -> Steady | None:
        return Steady(tangent, self._scales) if self._tuning.infinite else None

    def _respond(self, Fs: Any, Gs: Any, steady: Steady | None) -> Response:
        at, inputs = self._at, self._inputs
        V = np.zeros((len(self._model.nominal), inputs.shape[2]))  # the point's dependence on z
        S = np.empty((len(inputs), at.ny, inputs.shape[2]))
        for j, F, G in zip(range(len(inputs)), Fs, Gs, strict=False):
            V[at.u] = inputs[j]
            V[at.x] = F @ V
            S[j] = G @ V
        S /= self._scales.y[:, None]
        return Response(S.reshape(-1, S.shape[2]), V[: self._lasting], steady)

    def _finite(self, y: Array, x: Array, response: Response) -> Forecast:
        if not np.isfinite(y.sum()):
            raise ModelError("the prediction is not finite")
        return Forecast(y / self._scales.y, x, response)


def _drift(model: LinearModel, samples: int, lasting: int, r: Array) -> tuple[Array, Array]:
    """The change of every output, and of the last state, under dx+ = A dx + r. r may be a matrix."""
    at = model.layout
    dv, outputs = np.zeros((len(model.nominal), *r.shape[1:])), []
    for _ in range(samples):
        dv[at.x] = model.F @ dv + r
        outputs.append(model.G @ dv)
    return np.concatenate(outputs), dv[:lasting]
