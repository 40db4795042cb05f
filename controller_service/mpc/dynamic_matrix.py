"""How the unknowns z change the prediction: the M of equation 12."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.linalg.lapack import dtbtrs

from controller_service.models.dynamics import Dynamics
from controller_service.models.model import Array, Layout, Matrix, compact
from controller_service.models.steady import SteadyState
from controller_service.mpc.tuning import Tuning

FEW_STATES = 20

Jacobians = Matrix | Sequence[Matrix]  # one for all the samples, or one for each


class DynamicMatrix:
    """A linear model keeps one for good, and with it all that is built on it."""

    def __init__(self, M: Array, terminal: Matrix, steady: SteadyState | None, nu: int) -> None:
        """M comes indexed [sample, CV, z]."""
        self.samples, self.ny, unknowns = M.shape
        self.nu = nu
        self.M = M.reshape(-1, unknowns)  # on the CVs in spans, [sample x CV, z]
        self.terminal = terminal  # on the last state, without delay lines
        self.steady = steady  # the same plant at rest; for an infinite horizon

    def effect(self, z: Array) -> Array:
        """M z, indexed [sample, CV]."""
        return np.asarray(self.M.dot(z)).reshape(self.samples, self.ny)

    def gradient(self, errors: Array) -> Array:
        """M' e, for e indexed [sample, CV]."""
        return np.asarray(errors.ravel().dot(self.M))

    def step_responses(self) -> Array:
        """To moving each MV by one span in the first block, indexed [sample, CV, MV]."""
        return np.asarray(self.M.reshape(self.samples, self.ny, -1, self.nu).sum(axis=2))

    @cached_property
    def final_gains(self) -> Array:
        """The last of the step responses, [CV, MV]."""
        return np.asarray(self.M[-self.ny :].reshape(self.ny, -1, self.nu).sum(axis=1))


class LargeDynamicMatrix(DynamicMatrix):
    """The same two products as convolutions with the step responses, which read a fifth of the memory."""

    def __init__(self, plain: DynamicMatrix, dynamics: Dynamics, tuning: Tuning) -> None:
        M = plain.M.reshape(plain.samples, plain.ny, -1)
        super().__init__(M, compact(plain.terminal), plain.steady, plain.nu)
        self._length = next_fast_len(2 * self.samples, real=True)
        steps = dynamics.step_responses(self.samples)[:, :, : self.nu]
        self._spectra = np.ascontiguousarray(self._spectrum(steps))  # [frequency, CV, MV]
        self._moves = np.diff(tuning.basis, axis=0, prepend=0)  # [sample, block]

    def effect(self, z: Array) -> Array:
        moves = self._spectrum(self._moves @ z.reshape(-1, self.nu))
        return self._signal((self._spectra @ moves[:, :, None])[:, :, 0])

    def gradient(self, errors: Array) -> Array:
        # The transpose of a convolution is a correlation, which takes the conjugate.
        products = self._spectrum(errors).conj()[:, None] @ self._spectra
        return np.ravel(self._moves.T @ self._signal(products[:, 0].conj()))

    def _spectrum(self, signal: Array) -> Array:
        return np.asarray(rfft(signal, self._length, axis=0))

    def _signal(self, spectrum: Array) -> Array:
        return np.asarray(irfft(spectrum, self._length, axis=0)[: self.samples])


class MatrixBuilder:
    """Runs equation 13, dx+ = A dx + B du and dy = C dx+ + D du, through the horizon for every unknown at once."""

    def __init__(self, layout: Layout, dynamics: Dynamics, tuning: Tuning) -> None:
        self._layout, self._scales = layout, dynamics.scales
        # du, indexed [sample, MV, z]
        self._du = np.kron(tuning.basis, np.diag(dynamics.scales.u)).reshape(tuning.samples, layout.nu, -1)
        nx = layout.nx
        self._banded = 0 < nx <= FEW_STATES
        if self._banded:
            # LAPACK's band storage, transposed: a row for each column, from the diagonal downwards.
            self._band = np.zeros((tuning.samples * nx, 2 * nx))
            sample, row, column = np.indices((tuning.samples - 1, nx, nx))
            self._places_of_A = np.ravel_multi_index(
                (sample * nx + column, nx + row - column), self._band.shape
            )

    def build(self, F: Jacobians, G: Jacobians, steady: SteadyState | None) -> DynamicMatrix:
        """From the model's Jacobians by the point, F = [A B ...] and G = [C D ...]."""
        dy, dx = self._at_once(np.asarray(F), np.asarray(G)) if self._banded else self._in_turn(F, G)
        dy /= self._scales.y[:, None]
        return DynamicMatrix(dy, dx[: len(self._scales.x)], steady, self._layout.nu)

    def _in_turn(self, F: Jacobians, G: Jacobians) -> tuple[Array, Array]:
        layout, (samples, _, unknowns) = self._layout, self._du.shape
        Fs, Gs = _for_each(F, samples), _for_each(G, samples)
        dy = np.empty((samples, layout.ny, unknowns))
        change = np.zeros((Fs[0].shape[1], unknowns))  # of the point
        for j in range(samples):
            change[layout.u] = self._du[j]
            change[layout.x] = Fs[j] @ change
            dy[j] = Gs[j] @ change
        return dy, change[layout.x]

    def _at_once(self, F: Array, G: Array) -> tuple[Array, Array]:
        """dx[j] - A dx[j - 1] = B du[j] is one banded triangular system, which for few states beats a Python loop."""
        layout, du = self._layout, self._du
        A, B, C, D = F[..., layout.x], F[..., layout.u], G[..., layout.x], G[..., layout.u]
        self._band.ravel()[self._places_of_A] = -(A[1:] if A.ndim == 3 else A)
        dx, _ = dtbtrs(self._band.T, (B @ du).reshape(len(self._band), -1), uplo="L", diag="U")
        dx = dx.reshape(len(du), layout.nx, -1)
        return C @ dx + D @ du, dx[-1]


def _for_each(jacobians: Any, samples: int) -> Any:
    same_for_all = not isinstance(jacobians, list) and jacobians.ndim == 2
    return [jacobians] * samples if same_for_all else jacobians
