"""Finding the rest point that fits given inputs and readings."""

from typing import NamedTuple

import numpy as np

from controller_service.models.linear import linearise
from controller_service.models.model import Array, Model, ModelError, dense
from controller_service.models.steady import Effects, Scales, SteadyState


class Biases(NamedTuple):
    """The unknown constants b of equation 5. Each has a column in the three matrices, by which it is added."""

    point: Array  # to the point: an MV, a DV or a parameter
    state: Array  # to every new state
    output: Array  # to the CVs
    size: Array  # how large each is likely to be
    limits: Array  # [side, bias]

    @staticmethod
    def none(model: Model) -> "Biases":
        return Biases(
            point=np.zeros((len(model.nominal), 0)),
            state=np.zeros((model.layout.nx, 0)),
            output=np.zeros((model.layout.ny, 0)),
            size=np.zeros(0),
            limits=np.zeros((2, 0)),
        )

    def effects(self, steady: SteadyState) -> Effects:
        """As `SteadyState.effects`, for biases of their likely size."""
        F, G = steady.model.F, steady.model.G
        pushes, direct = dense(F @ self.point) + self.state, dense(G @ self.point) + self.output
        return steady.effects(pushes * self.size, direct * self.size)


def find_rest(
    model: Model, scales: Scales, guess: Array, biases: Biases, y: Array, steady: SteadyState | None = None
) -> tuple[Array, Array]:
    """The state and the biases with which a model without dead times rests at y, where y is not NaN.

    Damped Newton steps from the point `guess`; where they find no rest point, the closest that they reached.
    A linear model passes its `steady`, and needs one step.
    """
    inputs, known = guess[model.layout.nx :], np.isfinite(y)

    def point_of(x: Array, b: Array) -> Array:
        return np.asarray(np.r_[x, inputs] + biases.point @ b)

    def misfit(x: Array, b: Array) -> float:
        point = point_of(x, b)
        try:
            motion = (model.step(point) + biases.state @ b - x) / scales.x
            error = ((model.output(point) + biases.output @ b - y) / scales.y)[known]
        except ModelError:
            return np.inf
        return float(np.nan_to_num(np.sqrt(motion @ motion + error @ error), nan=np.inf))

    def newton_step(x: Array, b: Array, local: SteadyState) -> tuple[Array, Array]:
        rest, outputs, imbalances = local.settle(point_of(x, b), biases.state @ b)
        effects = biases.effects(local)
        wanted = np.r_[(y - outputs - biases.output @ b) / scales.y, -imbalances]
        rows = np.isfinite(wanted)
        change = np.linalg.lstsq(effects.seen[rows], wanted[rows], rcond=1e-10)[0]
        return rest - x + effects.states @ change, change[: len(b)] * biases.size

    x, b = guess[model.layout.x], np.clip(0, *biases.limits)
    if steady:
        dx, db = newton_step(x, b, steady)
        return x + dx, np.clip(b + db, *biases.limits)
    for _ in range(60):
        dx, db = newton_step(x, b, SteadyState(linearise(model, point_of(x, b)), scales))
        before = misfit(x, b)
        for share in 0.5 ** np.arange(12):
            trial = x + share * dx, np.clip(b + share * db, *biases.limits)
            if misfit(*trial) < before * (1 - 1e-4 * share):
                x, b = trial
                break
        else:  # no share of the step helps
            break
        if before < 1e-10:
            break
    return x, b
