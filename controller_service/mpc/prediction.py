"""Every kind of prediction gives the two parts of equation 12: a free response, and a dynamic matrix."""

from typing import NamedTuple

import numpy as np

from controller_service.estimation.estimator import Estimate
from controller_service.models.dynamics import Dynamics
from controller_service.models.linear import LinearModel, linearise
from controller_service.models.model import Array, Model, ModelError, finite
from controller_service.models.steady import SteadyState
from controller_service.mpc.dynamic_matrix import DynamicMatrix, LargeDynamicMatrix, MatrixBuilder
from controller_service.mpc.held_inputs import HeldResponse, simulate_held
from controller_service.mpc.tuning import Tuning

LARGE = 1_000_000  # entries of a dynamic matrix


class Prediction(NamedTuple):
    free: Array  # the CVs for z = 0, in spans, [sample, CV]
    last_state: Array  # likewise, without delay lines
    matrix: DynamicMatrix

    def cvs(self, z: Array) -> Array:
        """Equation 12: y = free + M z."""
        return np.asarray(self.free + self.matrix.effect(z))


class Predictor:
    def __init__(self, model: Model, dynamics: Dynamics, tuning: Tuning, kind: str) -> None:
        """`kind` is the file's `tuning.prediction`."""
        self._model, self._scales, self._tuning, self._kind = model, dynamics.scales, tuning, kind
        self._builder = MatrixBuilder(model.layout, dynamics, tuning)
        self._fixed_matrix: DynamicMatrix | None = None
        self._held: HeldResponse | None = None
        if isinstance(model, LinearModel):
            self._held = HeldResponse(model, tuning.samples)
            self._fixed_matrix = self._builder.build(model.F, model.G, dynamics.steady)
            # A growing response would drown its own first samples in the rounding of a Fourier transform.
            if self._fixed_matrix.M.size > LARGE and not dynamics.unstable:
                self._fixed_matrix = LargeDynamicMatrix(self._fixed_matrix, dynamics, tuning)

    def predict(self, estimate: Estimate, dv_changes: Array | None, guess: Array) -> Prediction:
        """`guess` is the z along which a trajectory is linearised."""
        if self._kind in ("nplpt", "nlp"):
            prediction = self._along_trajectory(estimate, dv_changes, guess)
        else:
            prediction = self._at_estimate(estimate, dv_changes)
        if not finite(prediction.free):
            raise ModelError("the prediction is not finite")
        return prediction

    def future_inputs(
        self, estimate: Estimate, dv_changes: Array | None, z: Array | None
    ) -> tuple[Array, Array]:
        """`acting` and `seen` for `Model.rollout`. Without a z, the MVs are held."""
        layout = self._model.layout
        acting = np.empty((self._tuning.samples, len(estimate.point) - layout.nx))
        acting[:] = estimate.point[layout.nx :]
        if z is not None:
            acting[:, : layout.nu] += self._tuning.basis.dot(z.reshape(-1, layout.nu) * self._scales.u)
        if dv_changes is None:
            return acting, acting
        # A DV is seen at the end of one sample, and acts from then on.
        seen, dvs = acting.copy(), slice(layout.nu, layout.nu + layout.nd)
        seen[:, dvs] += dv_changes
        acting[1:, dvs] += dv_changes[:-1]
        return acting, seen

    def _at_estimate(self, estimate: Estimate, dv_changes: Array | None) -> Prediction:
        tangent = linearise(self._model, estimate.point)
        matrix = self._fixed_matrix or self._builder.build(tangent.F, tangent.G, self._steady(tangent))
        x, nx = estimate.point[tangent.layout.x], len(self._scales.x)
        if self._kind == "npl" or dv_changes is not None:
            model = self._model if self._kind == "npl" else tangent
            acting, seen = self.future_inputs(estimate, dv_changes, None)
            trajectory = model.rollout(x, acting, seen, estimate.state_offset)
            free = (trajectory.y + estimate.output_offset) / self._scales.y
            return Prediction(free, trajectory.x[:nx], matrix)

        # Equation 14: with the inputs held, all that happens follows from the first step.
        r = tangent.step(estimate.point) + estimate.state_offset - x
        dy, dx = self._held.changes(r) if self._held else simulate_held(tangent, self._tuning.samples, r)
        free = (dy.reshape(-1, tangent.layout.ny) + estimate.y) / self._scales.y
        return Prediction(free, x[:nx] + dx[:nx], matrix)

    def _along_trajectory(self, estimate: Estimate, dv_changes: Array | None, guess: Array) -> Prediction:
        x = estimate.point[self._model.layout.x]
        acting, seen = self.future_inputs(estimate, dv_changes, guess)
        trajectory = self._model.rollout(x, acting, seen, estimate.state_offset, jacobians=True)
        steady = None
        if self._tuning.infinite:  # the target and the tail lie beyond the horizon, so they use its end
            steady = self._steady(linearise(self._model, np.r_[trajectory.x, seen[-1]]))
        matrix = self._builder.build(trajectory.F, trajectory.G, steady)
        # The trajectory is that of the guess, so the guess's own effect is taken out.
        free = (trajectory.y + estimate.output_offset) / self._scales.y - matrix.effect(guess)
        return Prediction(free, trajectory.x - matrix.terminal.dot(guess), matrix)

    def _steady(self, tangent: LinearModel) -> SteadyState | None:
        return SteadyState(tangent, self._scales) if self._tuning.infinite else None
