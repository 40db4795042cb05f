"""How the unknowns z change the prediction."""

from collections.abc import Sequence
from itertools import repeat

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.linalg.lapack import dtbtrs

from controller_service.models.dynamics import Dynamics
from controller_service.models.model import Array, Layout, Matrix, compact
from controller_service.models.steady import SteadyState
from controller_service.mpc.tuning import Tuning

FEW_STATES = 20


class DynamicMatrix:
    """A linear model keeps one for good, and with it all that is built on it."""

    def __init__(
        self, S: Array, terminal: Matrix, steady: SteadyState | None, shape: tuple[int, int, int]
    ) -> None:
        self.S = S  # on the CVs in spans, [sample x CV, z]
        self.shape = shape  # samples, CVs and MVs
        self._steps: Array | None = None
        self.terminal = terminal  # on the last state, without delay lines
        self.steady = steady  # the same plant at rest; for an infinite horizon

    def effect(self, z: Array) -> Array:
        """S z."""
        return np.asarray(self.S.dot(z))

    def steps(self) -> Array:
        """The response to moving each MV by one span in the first block, indexed [sample, CV, MV]."""
        if self._steps is None:
            samples, ny, nu = self.shape
            self._steps = self.S.reshape(samples, ny, -1, nu).sum(axis=2)
        return self._steps

    def gradient(self, errors: Array) -> Array:
        """S' e, for e indexed [sample, CV]."""
        return np.asarray(errors.ravel().dot(self.S))


class LargeDynamicMatrix(DynamicMatrix):
    """The same two products as convolutions with the step responses, which read a fifth of the memory."""

    def __init__(self, response: DynamicMatrix, dynamics: Dynamics, tuning: Tuning) -> None:
        super().__init__(response.S, compact(response.terminal), response.steady, response.shape)
        self._samples, self._length = tuning.samples, next_fast_len(2 * tuning.samples, real=True)
        steps = dynamics.step_responses(tuning.samples)[:, :, : len(dynamics.scales.u)]
        self._spectra = np.ascontiguousarray(rfft(steps, self._length, axis=0))
        self._moves = np.diff(tuning.basis, axis=0, prepend=0)

    def effect(self, z: Array) -> Array:
        moves = rfft(self._moves @ z.reshape(self._moves.shape[1], -1), self._length, axis=0)
        return np.ravel(irfft(self._spectra @ moves[:, :, None], self._length, axis=0)[: self._samples])

    def gradient(self, errors: Array) -> Array:
        products = rfft(errors, self._length, axis=0).conj()[:, None] @ self._spectra
        return np.ravel(self._moves.T @ irfft(products[:, 0].conj(), self._length, axis=0)[: self._samples])


class MatrixBuilder:
    """Runs dx+ = A dx + B du and dy = C dx+ + D du through the horizon, for every unknown at once."""

    def __init__(self, at: Layout, dynamics: Dynamics, tuning: Tuning) -> None:
        self._at, self._lasting, self._spans = at, len(dynamics.scales.x), dynamics.scales.y[:, None]
        # The MVs at each sample, as a matrix on z.
        self.inputs = np.kron(tuning.basis, np.diag(dynamics.scales.u)).reshape(tuning.samples, at.nu, -1)
        if at.nx <= FEW_STATES:
            j, row, column = np.indices((tuning.samples - 1, at.nx, at.nx))
            self._band = np.zeros((tuning.samples * at.nx, 2 * at.nx))
            self._places = (j * at.nx + column) * 2 * at.nx + at.nx + row - column

    def __call__(
        self, F: Matrix | Sequence[Matrix], G: Matrix | Sequence[Matrix], steady: SteadyState | None
    ) -> DynamicMatrix:
        """F and G are the model's Jacobians: one for each sample, or one for all."""
        S, terminal = (
            self._at_once(np.asarray(F), np.asarray(G))
            if 0 < self._at.nx <= FEW_STATES
            else self._in_turn(F, G)
        )
        S /= self._spans
        return DynamicMatrix(
            S.reshape(-1, S.shape[2]), terminal[: self._lasting], steady, (len(S), self._at.ny, self._at.nu)
        )

    def _in_turn(self, Fs: Matrix, Gs: Matrix) -> tuple[Array, Array]:
        at, inputs = self._at, self.inputs
        if not isinstance(Fs, list) and Fs.ndim == 2:
            Fs, Gs = repeat(Fs), repeat(Gs)
        S, V = np.empty((len(inputs), at.ny, inputs.shape[2])), None
        for j, F, G in zip(range(len(inputs)), Fs, Gs, strict=False):
            V = np.zeros((F.shape[1], inputs.shape[2])) if V is None else V  # the point's dependence on z
            V[at.u] = inputs[j]
            V[at.x] = F @ V
            S[j] = G @ V
        return S, np.asarray(V)

    def _at_once(self, F: Array, G: Array) -> tuple[Array, Array]:
        """The same recursion is one banded triangular system, which for few states beats a Python loop."""
        at, inputs = self._at, self.inputs
        self._band.ravel()[self._places] = -(F[1:] if F.ndim == 3 else F)[..., at.x]
        pushes = (F[..., at.u] @ inputs).reshape(len(self._band), -1)
        X = dtbtrs(self._band.T, pushes, "L", "N", "U")[0].reshape(len(inputs), at.nx, -1)
        return G[..., at.x] @ X + G[..., at.u] @ inputs, X[-1]
