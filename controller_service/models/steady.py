"""Where a linear model comes to rest, integrators included."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from controller_service.models.linear import LinearModel
from controller_service.models.model import Array, Matrix, compact, dense

INTEGRATING = 1e-3  # a mode that fades by less than this per sample is handled as a level
SLOW = 1e-2


class Scales(NamedTuple):
    """The typical size of each state (without delay lines), MV and CV."""

    x: Array
    u: Array
    y: Array


def groups(links: Matrix) -> list[Array]:
    """The sets of states that have nothing to do with each other."""
    count, labels = connected_components(sparse.csr_array(links), directed=False)
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.cumsum(np.bincount(labels))[:-1]) if count else []


class SteadyState:
    """Solves (I - A) dx = r as dx = Z r + R w, given that L r = s w.

    Each level w belongs to an integrating mode, where s is zero or nearly so: the level is then free, and
    L r = 0 says that what flows in must flow out. The model has no dead times.
    """

    def __init__(self, model: LinearModel, scales: Scales, separable: bool = False) -> None:
        self.model, self.scales = model, scales
        at = model.layout
        self.A, self.C = model.F[:, at.x], model.G[:, at.x]
        # A large transfer matrix falls apart into one small block per CV.
        self.blocks = groups(abs(self.A) + abs(self.C).T @ abs(self.C)) if separable else [np.arange(at.nx)]

        inverses, modes = [], []
        for block in self.blocks:
            size = scales.x[block]
            U, s, Vt = np.linalg.svd(np.eye(len(block)) - self.scaled(block)[0])
            fades = s > INTEGRATING
            inverses.append((size[:, None] * Vt[fades].T / s[fades]) @ (U[:, fades].T / size))
            for i in np.flatnonzero(s <= SLOW):
                left, right = np.zeros(at.nx), np.zeros(at.nx)
                left[block], right[block] = U[:, i], Vt[i]
                modes.append((s[i], left, right))
        modes.sort(key=lambda mode: mode[0])
        self.Z = self.assemble(inverses)
        self.slow = [left * scales.x for _, left, _ in modes]  # state offsets that push each slow mode

        levels = [mode for mode in modes if mode[0] <= INTEGRATING]
        self.L = np.array([left for _, left, _ in levels]).reshape(len(levels), at.nx) / scales.x
        self.R = (np.array([right for _, _, right in levels]).reshape(len(levels), at.nx) * scales.x).T
        # A level is measured in spans of the CV that shows it most.
        seen = np.abs(self.C @ self.R / scales.y[:, None]).max(axis=0, initial=0)
        seen[seen < 1e-12] = 1
        self.R, self.L = self.R / seen, self.L * seen[:, None]
        self.leaks = np.array([fade for fade, _, _ in levels])

    def scaled(self, block: Array) -> tuple[Array, Array]:
        """A block's A and C, for states and CVs of typical size one."""
        size = self.scales.x[block]
        A, C = dense(self.A[block][:, block]), dense(self.C[:, block])
        return A * size / size[:, None], C * size / self.scales.y[:, None]

    def assemble(self, parts: list[Array]) -> Matrix:
        """One square matrix from a part per block."""
        if len(parts) <= 1:
            return parts[0] if parts else np.zeros((0, 0))
        back = np.argsort(np.concatenate(self.blocks))
        return compact(sparse.csr_array(sparse.block_diag(parts))[back][:, back])

    def effects(self, pushes: Array, direct: Array) -> tuple[Array, Array]:
        """The steady effect of some causes, which push the states and add to the CVs, and of the levels.

        Returns the states' change, and the CVs' change in spans stacked on the imbalances. The columns are
        the causes, then the levels.
        """
        states = np.hstack((self.Z @ pushes, self.R))
        outputs = self.C @ states
        outputs[:, : direct.shape[1]] += direct
        imbalance = np.hstack((self.L @ pushes, -np.diag(self.leaks)))
        return states, np.vstack((outputs / self.scales.y[:, None], imbalance))

    def settle(self, v: Array, state_offset: Array) -> tuple[Array, Array, Array]:
        """The state and the outputs at rest, and the imbalance, if the inputs and levels of v are held."""
        at, rest = self.model.layout, v.copy()
        r = self.model.step(v) + state_offset - v[at.x]
        rest[at.x] += self.Z @ r
        return rest[at.x], self.model.output(rest), self.L @ r
