"""Finding the rest point that fits given inputs and readings."""

from typing import NamedTuple

import numpy as np

from controller_service.models.linear import linearise
from controller_service.models.model import Array, Model, ModelError, dense
from controller_service.models.steady import Scales, SteadyState


class Biases(NamedTuple):
    """Unknown constants b, a column each: x+ = f(v + point b) + state b and y = g(v + point b) + output b."""

    point: Array
    state: Array
    output: Array
    size: Array  # how large each is likely to be
    limits: Array  # two rows

    @staticmethod
    def none(model: Model) -> "Biases":
        at = model.layout
        point, state, output = (np.zeros((rows, 0)) for rows in (len(model.nominal), at.nx, at.ny))
        return Biases(point, state, output, np.zeros(0), np.zeros((2, 0)))

    def effects(self, steady: SteadyState) -> tuple[Array, Array]:
        """As `SteadyState.effects`, for biases of their likely size."""
        F, G = steady.model.F, steady.model.G
        pushes, direct = dense(F @ self.point) + self.state, dense(G @ self.point) + self.output
        return steady.effects(pushes * self.size, direct * self.size)


def find_rest(
    model: Model, scales: Scales, v: Array, biases: Biases, y: Array, steady: SteadyState | None = None
) -> tuple[Array, Array]:
    """The state and the biases with which a model without dead times rests at y, where y is not NaN.

    Damped Newton steps from v; where they find no rest point, the closest point that they reached. A linear
    model passes its `steady`, and needs one step.
    """
    at, known = model.layout, np.isfinite(y)

    def misfit(x: Array, b: Array) -> float:
        point = np.r_[x, v[at.nx :]] + biases.point @ b
        try:
            drift = (model.step(point) + biases.state @ b - x) / scales.x
            error = ((model.output(point) + biases.output @ b - y) / scales.y)[known]
        except ModelError:
            return np.inf
        return float(np.nan_to_num(np.sqrt(drift @ drift + error @ error), nan=np.inf))

    x, b = v[at.x], np.clip(0, *biases.limits)
    for _ in range(1 if steady else 60):
        point = np.r_[x, v[at.nx :]] + biases.point @ b
        local = steady or SteadyState(linearise(model, point), scales)
        rest, outputs, imbalance = local.settle(point, biases.state @ b)
        states, effects = biases.effects(local)
        wanted = np.r_[(y - outputs - biases.output @ b) / scales.y, -imbalance]
        rows = np.isfinite(wanted)
        change = np.linalg.lstsq(effects[rows], wanted[rows], rcond=1e-10)[0]
        dx, db = rest - x + states @ change, change[: len(b)] * biases.size

        before = misfit(x, b)
        for share in 0.5 ** np.arange(12):
            trial = x + share * dx, np.clip(b + share * db, *biases.limits)
            if steady or misfit(*trial) < before * (1 - 1e-4 * share):
                x, b = trial
                break
        else:
            break
        if before < 1e-10:
            break
    return x, b
