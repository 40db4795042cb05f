"""Where a linear model comes to rest, integrators included."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from controller_service.models.linear import LinearModel
from controller_service.models.model import Array, Matrix, compact, dense

INTEGRATING = 1e-3  # a mode that fades by less than this per sample is handled as a level
SLOW = 1e-2  # and one that fades by less than this needs a bias that pushes it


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


class Effects(NamedTuple):
    """At rest. The columns are some causes, and then the levels."""

    states: Array
    cvs: Array  # in spans
    imbalances: Array  # a row per level, in spans per sample

    @property
    def seen(self) -> Array:
        """All that readings can show of them: the CVs stacked on the imbalances."""
        return np.vstack((self.cvs, self.imbalances))


class _Mode(NamedTuple):
    leak: float  # the share by which it fades per sample
    left: Array  # its singular vectors, in scaled states
    right: Array


class SteadyState:
    """Equation 4: (I - A) dx = r has the solution dx = Z r + R l, given that L r = leaks l.

    Each level l belongs to an integrating mode, whose leak is zero or nearly so: the level is then free, and
    L r = 0 says that what flows in must flow out. The model has no dead times.
    """

    def __init__(self, model: LinearModel, scales: Scales, separable: bool = False) -> None:
        self.model, self.scales = model, scales
        nx = model.layout.nx
        self.A, self.C = model.F[:, :nx], model.G[:, :nx]
        # A large transfer matrix falls apart into one small block per CV.
        self.blocks = groups(abs(self.A) + abs(self.C).T @ abs(self.C)) if separable else [np.arange(nx)]

        inverses, slow = [], []
        for block in self.blocks:
            size = scales.x[block]
            A, _ = self.scaled(block)
            U, leaks, Vt = np.linalg.svd(np.eye(len(block)) - A)
            fades = leaks > INTEGRATING
            inverses.append((size[:, None] * Vt[fades].T / leaks[fades]) @ (U[:, fades].T / size))
            for i in np.flatnonzero(leaks <= SLOW):
                mode = _Mode(leaks[i], np.zeros(nx), np.zeros(nx))
                mode.left[block], mode.right[block] = U[:, i], Vt[i]
                slow.append(mode)
        slow.sort(key=lambda mode: mode.leak)
        self.Z = self.assemble(inverses)
        self.slow = [mode.left * scales.x for mode in slow]  # state offsets that push each slow mode

        levels = [mode for mode in slow if mode.leak <= INTEGRATING]
        L = np.array([mode.left for mode in levels]).reshape(len(levels), nx) / scales.x
        R = (np.array([mode.right for mode in levels]).reshape(len(levels), nx) * scales.x).T
        # A level is measured in spans of the CV that shows it most.
        shown = np.abs(self.C @ R / scales.y[:, None]).max(axis=0, initial=0)
        shown[shown < 1e-12] = 1
        self.R, self.L = R / shown, L * shown[:, None]
        self.leaks = np.array([mode.leak for mode in levels])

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

    def effects(self, pushes: Array, direct: Array) -> Effects:
        """Equation 4, for causes that add `pushes` to every new state and `direct` to the CVs."""
        states = np.hstack((self.Z @ pushes, self.R))
        outputs = self.C @ states
        outputs[:, : direct.shape[1]] += direct
        imbalances = np.hstack((self.L @ pushes, -np.diag(self.leaks)))
        return Effects(states, outputs / self.scales.y[:, None], imbalances)

    def settle(self, point: Array, state_offset: Array) -> tuple[Array, Array, Array]:
        """The state and the outputs at rest, and the imbalance, if the inputs and levels of the point are held."""
        layout, rest = self.model.layout, point.copy()
        r = self.model.step(point) + state_offset - point[layout.x]
        rest[layout.x] += self.Z @ r
        return rest[layout.x], self.model.output(rest), self.L @ r
