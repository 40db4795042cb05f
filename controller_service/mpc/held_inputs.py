"""Where a linear model goes with its inputs held: dx+ = A dx + r, from dx = 0."""

import numpy as np
from scipy import sparse

from controller_service.models.linear import LinearModel
from controller_service.models.model import Array, Matrix


def drift(model: LinearModel, samples: int, r: Array) -> tuple[Array, Array]:
    """The change of the outputs, sample after sample, and of the last state. r may be a matrix."""
    at = model.layout
    dv, outputs = np.zeros((len(model.nominal), *r.shape[1:])), np.empty((samples, at.ny, *r.shape[1:]))
    for j in range(samples):
        dv[at.x] = model.F @ dv + r
        outputs[j] = model.G @ dv
    return outputs.reshape(samples * at.ny, *r.shape[1:]), dv[at.x]


class Drift:
    """The same for a model that never changes, with as much as possible multiplied out once."""

    def __init__(self, model: LinearModel, samples: int) -> None:
        self._model, self._samples, at = model, samples, model.layout
        self._whole: tuple[Array, Array] | None = None
        self._later: tuple[Matrix, Matrix] | None = None
        core = model.undelayed
        A, C = (sparse.csr_array(matrix[:, core.layout.x]) for matrix in (core.F, core.G))
        if samples * at.ny * at.nx <= 500_000:
            self._whole = drift(model, samples, np.eye(at.nx))
        elif samples > model.longest_delay and A.nnz < 8 * A.shape[0]:
            # Once the delay lines have emptied, a transfer matrix falls apart into its lags, and stays sparse.
            identity = total = sparse.eye_array(A.shape[0], format="csr")
            rows = [C]
            for _ in range(samples - model.longest_delay - 1):
                total = A @ total + identity
                rows.append(C @ total)
                if rows[-1].nnz > 4 * A.shape[0]:
                    return
            self._later = sparse.vstack(rows, format="csr"), total

    def __call__(self, r: Array) -> tuple[Array, Array]:
        model = self._model
        if self._whole:
            return self._whole[0].dot(r), self._whole[1].dot(r)
        if not self._later:
            return drift(model, self._samples, r)
        early, dx = drift(model, model.longest_delay, r)
        dv = np.concatenate((dx, np.zeros(len(model.nominal) - len(dx))))
        rest = (model.F @ dv + r - dx)[: model.nx_undelayed]
        later = (self._later[0] @ rest).reshape(-1, model.layout.ny) + model.G @ dv
        return np.concatenate((early, later.ravel())), dx[: model.nx_undelayed] + self._later[1] @ rest
