"""Where a linear model goes with its inputs held. Equation 14: dx+ = A dx + r, from dx = 0."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from controller_service.models.linear import LinearModel
from controller_service.models.model import Array, Matrix


class Changes(NamedTuple):
    """For one r; or as matrices that give them from any r."""

    outputs: Matrix  # sample after sample, [sample x CV]
    last_state: Matrix


def simulate_held(model: LinearModel, samples: int, r: Array) -> Changes:
    """r may be a matrix, with a column for each case."""
    layout, cases = model.layout, r.shape[1:]
    change = np.zeros((len(model.nominal), *cases))  # of the point
    outputs = np.empty((samples, layout.ny, *cases))
    for j in range(samples):
        change[layout.x] = model.F @ change + r
        outputs[j] = model.G @ change
    return Changes(outputs.reshape(samples * layout.ny, *cases), change[layout.x])


class HeldResponse:
    """The same for a model that never changes, with as much as possible multiplied out once."""

    def __init__(self, model: LinearModel, samples: int) -> None:
        self._model, self._samples = model, samples
        self._whole: Changes | None = None
        self._after_delays: Changes | None = None
        if samples * model.layout.ny * model.layout.nx <= 500_000:
            self._whole = simulate_held(model, samples, np.eye(model.layout.nx))
        elif samples > model.longest_delay:
            # Once the delay lines have emptied, a transfer matrix falls apart into its lags, and stays sparse.
            self._after_delays = _sparse_matrices(model.undelayed, samples - model.longest_delay)

    def changes(self, r: Array) -> Changes:
        model = self._model
        if self._whole:
            return Changes(self._whole.outputs.dot(r), self._whole.last_state.dot(r))
        if not self._after_delays:
            return simulate_held(model, self._samples, r)
        early, dx = simulate_held(model, model.longest_delay, r)
        # From there it starts anew, with the step that the state takes next.
        change = np.concatenate((dx, np.zeros(len(model.nominal) - len(dx))))
        next_r = (model.F @ change + r - dx)[: model.nx_undelayed]
        later = (self._after_delays.outputs @ next_r).reshape(-1, model.layout.ny) + model.G @ change
        last_state = dx[: model.nx_undelayed] + self._after_delays.last_state @ next_r
        return Changes(np.concatenate((early, later.ravel())), last_state)


def _sparse_matrices(model: LinearModel, samples: int) -> Changes | None:
    """dx[j] = (I + A + ... + A^j) r. None if they would not be sparse."""
    nx = model.layout.nx
    A, C = sparse.csr_array(model.F[:, :nx]), sparse.csr_array(model.G[:, :nx])
    if A.nnz >= 8 * nx:
        return None
    identity = sparse.eye_array(nx, format="csr")
    total, rows = identity, [C]
    for _ in range(samples - 1):
        total = A @ total + identity
        rows.append(C @ total)
        if rows[-1].nnz > 4 * nx:
            return None
    return Changes(sparse.vstack(rows, format="csr"), total)
