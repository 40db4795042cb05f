"""Every kind of prediction hands over the same two things: a free response, and how the moves change it."""

from typing import NamedTuple

import numpy as np

from controller_service.estimation.estimator import Estimate
from controller_service.models.dynamics import Dynamics
from controller_service.models.linear import LinearModel, linearise
from controller_service.models.model import Array, Model, ModelError, finite
from controller_service.models.steady import SteadyState
from controller_service.mpc.dynamic_matrix import DynamicMatrix, LargeDynamicMatrix, MatrixBuilder
from controller_service.mpc.held_inputs import Drift, drift
from controller_service.mpc.tuning import Tuning


class FreeResponse(NamedTuple):
    """For z = 0."""

    y: Array  # in spans, [sample, CV]
    x: Array  # the last state, without delay lines
    response: DynamicMatrix


class Predictor:
    def __init__(self, model: Model, dynamics: Dynamics, tuning: Tuning, kind: str) -> None:
        self._model, self._scales, self._tuning, self._kind = model, dynamics.scales, tuning, kind
        self._at, self._lasting = model.layout, len(dynamics.scales.x)
        self._respond = MatrixBuilder(model.layout, dynamics, tuning)
        self._fixed, self._drift = None, None
        if isinstance(model, LinearModel):
            self._fixed, self._drift = (
                self._respond(model.F, model.G, dynamics.steady),
                Drift(model, tuning.samples),
            )
            # A growing response would drown its own first samples in the rounding of a transform.
            if self._fixed.S.size > 1_000_000 and not dynamics.unstable:
                self._fixed = LargeDynamicMatrix(self._fixed, dynamics, tuning)

    def forecast(self, estimate: Estimate, dv_changes: Array | None, guess: Array) -> FreeResponse:
        """`guess` is the z along which a trajectory is linearised."""
        if self._kind in ("nplpt", "nlp"):
            return self._along(estimate, dv_changes, guess)
        tangent = linearise(self._model, estimate.point)
        response = self._fixed or self._respond(tangent.F, tangent.G, self._steady(tangent))
        if self._kind == "npl" or dv_changes is not None:
            model = self._model if self._kind == "npl" else tangent
            path = model.rollout(*self.arguments(estimate, dv_changes, 0 * guess))
            return _checked(
                (path.y + estimate.output_offset) / self._scales.y, path.x[: self._lasting], response
            )

        # With the inputs held, all that happens follows from the first step, r = f(v) - x.
        x = estimate.point[self._at.x]
        r = tangent.step(estimate.point) + estimate.state_offset - x
        dy, dx = self._drift(r) if self._drift else drift(tangent, self._tuning.samples, r)
        y = (dy.reshape(-1, self._at.ny) + estimate.y) / self._scales.y
        return _checked(y, x[: self._lasting] + dx[: self._lasting], response)

    def arguments(
        self, estimate: Estimate, dv_changes: Array | None, z: Array
    ) -> tuple[Array, Array, Array, Array]:
        """For `Model.rollout`."""
        at = self._at
        acting = np.empty((self._tuning.samples, len(estimate.point) - at.nx))
        acting[:] = estimate.point[at.nx :]
        acting[:, : at.nu] += self._tuning.basis.dot(z.reshape(-1, at.nu) * self._scales.u)
        seen = acting
        if dv_changes is not None:
            seen, dvs = acting.copy(), slice(at.nu, at.nu + at.nd)
            seen[:, dvs] += dv_changes
            acting[1:, dvs] += dv_changes[:-1]
        return estimate.point[at.x], acting, seen, estimate.state_offset

    def _along(self, estimate: Estimate, dv_changes: Array | None, guess: Array) -> FreeResponse:
        x, acting, seen, offset = self.arguments(estimate, dv_changes, guess)
        path = self._model.rollout(x, acting, seen, offset, jacobians=True)
        # The target and the tail lie beyond the horizon, so they use the tangent at its end.
        steady = (
            self._steady(linearise(self._model, np.r_[path.x, seen[-1]])) if self._tuning.infinite else None
        )
        response = self._respond(path.F, path.G, steady)
        y = (path.y + estimate.output_offset) / self._scales.y - response.effect(guess).reshape(path.y.shape)
        return _checked(y, path.x - response.terminal.dot(guess), response)

    def _steady(self, tangent: LinearModel) -> SteadyState | None:
        return SteadyState(tangent, self._scales) if self._tuning.infinite else None


def _checked(y: Array, x: Array, response: DynamicMatrix) -> FreeResponse:
    if not finite(y):
        raise ModelError("the prediction is not finite")
    return FreeResponse(y, x, response)
