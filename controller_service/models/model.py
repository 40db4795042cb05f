"""What every model offers, equation 1 of docs/methods.md: x+ = f(point) and y = g(point).

A point stacks the states x, the MVs u, the DVs d and the parameters p.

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
    nominal: Array  # the operating point
    longest_delay = 0  # samples until every dead time has passed
    notices: tuple[str, ...] = ()

    @abstractmethod
    def step(self, point: Array) -> Array:
        """f: the state one sample later."""

    @abstractmethod
    def output(self, point: Array) -> Array:
        """g: the CVs."""

    @abstractmethod
    def step_jacobian(self, point: Array) -> tuple[Array, Matrix]:
        """f, and its Jacobian F by the point."""

    @abstractmethod
    def output_jacobian(self, point: Array) -> tuple[Array, Matrix]:
        """g, and its Jacobian G by the point."""

    @property
    def undelayed(self) -> "Model":
        """The same plant without its dead times. Its states are this model's first ones."""
        return self

    def without_delay_lines(self, point: Array) -> Array:
        """The point of `undelayed` that matches one of this model."""
        return point

    def with_delay_lines(self, point: Array) -> Array:
        """The inverse of `without_delay_lines`, for inputs that have long been constant."""
        return point

    def rollout(
        self, x: Array, acting: Array, seen: Array, offset: Array, jacobians: bool = False
    ) -> Trajectory:
        """Run x+ = f(x, acting[j]) + offset and y = g(x+, seen[j]). The two differ where a DV changes."""
        outputs, F, G = [], [], []
        for inputs_acting, inputs_seen in zip(acting, seen, strict=True):
            before = np.concatenate((x, inputs_acting))
            if jacobians:
                x, jacobian = self.step_jacobian(before)
                F.append(jacobian)
            else:
                x = self.step(before)
            x = x + offset
            after = np.concatenate((x, inputs_seen))
            if jacobians:
                y, jacobian = self.output_jacobian(after)
                G.append(jacobian)
            else:
                y = self.output(after)
            outputs.append(y)
        return Trajectory(x, np.array(outputs), F, G)


def finite(array: Array) -> bool:
    """Whether its sum of squares is. So a number beyond 1e154, which no cost could square, counts as infinite."""
    flat = array.ravel()
    return math.isfinite(flat.dot(flat))


def dense(matrix: Matrix) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else np.asarray(matrix.toarray())


def compact(matrix: Matrix) -> Matrix:
    """Dense while that is the faster form."""
    rows, columns = matrix.shape
    return dense(matrix) if rows * columns <= 20_000 else sparse.csr_array(matrix)
