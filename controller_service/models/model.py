"""What every model offers: x+ = f(v) and y = g(v), where the point v stacks states, MVs, DVs and parameters.

A cycle reads y before it moves u, so g sees the MVs that acted over the sample just ended.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any  # an Array, or a SciPy sparse array for a large model


class ModelError(ArithmeticError):
    """The equations raised, or gave something that is not a number."""


class Layout:
    """Where each part lies in a point."""

    def __init__(self, nx: int, nu: int, nd: int, ny: int) -> None:
        self.nx, self.nu, self.nd, self.ny = nx, nu, nd, ny
        self.x, self.u = slice(nx), slice(nx, nx + nu)
        self.d, self.p = slice(nx + nu, nx + nu + nd), slice(nx + nu + nd, None)


class Trajectory(NamedTuple):
    """A model's way through the horizon, with its Jacobians at every sample where they were asked for."""

    x: Array  # the last state
    y: Array  # a row per sample
    F: Sequence[Matrix] | Array = ()
    G: Sequence[Matrix] | Array = ()


class Model(ABC):
    layout: Layout
    nominal: Array  # a point
    longest_delay = 0  # samples until every dead time has passed
    notices: tuple[str, ...] = ()

    @abstractmethod
    def step(self, v: Array) -> Array: ...

    @abstractmethod
    def output(self, v: Array) -> Array: ...

    @abstractmethod
    def step_jacobian(self, v: Array) -> tuple[Array, Matrix]: ...

    @abstractmethod
    def output_jacobian(self, v: Array) -> tuple[Array, Matrix]: ...

    @property
    def undelayed(self) -> "Model":
        """The same plant without its dead times. Its states are this model's first ones."""
        return self

    def without_delay_lines(self, v: Array) -> Array:
        """The point of `undelayed` that matches one of this model."""
        return v

    def with_delay_lines(self, v: Array) -> Array:
        """The inverse of `without_delay_lines`, for inputs that have long been constant."""
        return v

    def rollout(
        self, x: Array, acting: Array, seen: Array, offset: Array, jacobians: bool = False
    ) -> Trajectory:
        """Run x+ = f(x, acting[j]) + offset and y = g(x+, seen[j]). The two differ where a DV changes."""
        outputs, F, G = [], [], []
        for before, after in zip(acting, seen, strict=True):
            v = np.concatenate((x, before))
            x, jacobian = self.step_jacobian(v) if jacobians else (self.step(v), None)
            x = x + offset
            F.append(jacobian)
            v = np.concatenate((x, after))
            y, jacobian = self.output_jacobian(v) if jacobians else (self.output(v), None)
            outputs.append(y)
            G.append(jacobian)
        return Trajectory(x, np.array(outputs), F, G)


def finite(array: Array) -> bool:
    """Several times quicker than np.isfinite on a small array. Beyond 1e154 counts as infinite."""
    flat = array.ravel()
    return math.isfinite(flat.dot(flat))


def dense(matrix: Matrix) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else np.asarray(matrix.toarray())


def compact(matrix: Matrix) -> Matrix:
    """Dense while that is the faster form."""
    rows, columns = matrix.shape
    return dense(matrix) if rows * columns <= 20_000 else sparse.csr_array(matrix)
