"""Quadratic programs, an adapter per solver, and the check that every solution must pass."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import daqp
import numpy as np
from scipy import sparse

from controller_service.models.model import Array

FEASIBLE = 1e-5  # in spans
DAQP_SOFT = 8  # its flag for a soft row


class SolverError(ArithmeticError):
    """No solver gave a solution that passed the check."""


@dataclass
class Program:
    """Minimise z'Hz / 2 + f'z within bounds on z and on Az. The vectors come with each solve.

    The last rows of A are soft: each adds weight x violation^2 / 2 to the cost instead.
    """

    H: Array
    A: Array
    weights: Array = field(default_factory=lambda: np.zeros(0))
    margins: tuple[float, ...] = ()  # by which DAQP may widen the hard rows, in turn, if it fails without
    workspaces: dict[str, Any] = field(default_factory=dict)  # kept for warm starts

    @property
    def hard(self) -> int:
        """The number of hard rows."""
        return len(self.A) - len(self.weights)


class Solution(NamedTuple):
    z: Array
    duals: Array  # of the bounds, then of the rows; positive at an upper one


def _daqp(program: Program, f: Array, low: Array, high: Array, seconds: float) -> Solution:
    solver = program.workspaces.get("daqp")
    if solver is None:
        solver = program.workspaces["daqp"] = daqp.Model()
        if seconds:
            solver.settings = {"time_limit": seconds}
        soft = slice(len(low) - len(program.weights), None)
        sense = np.zeros(len(low), dtype=np.int32)
        sense[soft] = DAQP_SOFT
        status = solver.setup(program.H, f, program.A, high, low, sense)[0]
        if status >= 0 and len(program.weights):
            softness = np.ones(len(low))
            softness[soft] = 1 / program.weights
            solver.soft_weights(rho_l=softness, rho_u=softness)
    else:
        status = solver.update(f=f, bupper=high, blower=low)
    if status >= 0:
        z, _, status, info = solver.solve()
    if status <= 0:
        raise SolverError(f"exit flag {status}")
    return Solution(z, info["lam"])


def _osqp(program: Program, f: Array, low: Array, high: Array, seconds: float) -> Solution:
    import osqp  # rarely needed, and slow to load

    # It has no soft rows, so each gets a slack, which follows z among the unknowns.
    n, soft = len(f), len(program.weights)
    q = np.r_[f, np.zeros(soft)]
    solver = program.workspaces.get("osqp")
    if solver is None:
        slack = sparse.vstack((sparse.csc_matrix((program.hard, soft)), sparse.eye(soft)))
        P = sparse.block_diag((np.triu(program.H), sparse.diags(program.weights)), format="csc")
        A = sparse.vstack((sparse.eye(n, n + soft), sparse.hstack((sparse.csc_matrix(program.A), slack))))
        solver = program.workspaces["osqp"] = osqp.OSQP()
        solver.setup(
            sparse.csc_matrix(P),
            q,
            sparse.csc_matrix(A),
            low,
            high,
            verbose=False,
            eps_abs=1e-8,
            eps_rel=1e-8,
            eps_prim_inf=1e-12,
            max_iter=max(50_000, min(2_000_000, 200_000_000 // A.nnz)),  # conflicting ranks take many
            adaptive_rho_interval=50,  # by default it follows the clock, and runs would not repeat
            time_limit=seconds or 1e10,
        )
    else:
        solver.update(q=q, l=low, u=high)
    result = solver.solve(raise_error=False)
    if not result.info.status.startswith("solved"):
        raise SolverError(result.info.status)
    return Solution(result.x[:n].copy(), result.y.copy())


ADAPTERS = {"daqp": _daqp, "osqp": _osqp}


class Solvers:
    """Tries each chosen solver in turn."""

    def __init__(self, choice: str) -> None:
        self.order = list(ADAPTERS) if choice == "auto" else [choice]
        self.time_limit = 0.0  # seconds for one solver on one problem; 0 is none
        self.failures: list[str] = []  # the planner clears it
        self.used = ""  # for the latest solution

    def solve(self, program: Program, f: Array, sides: Array) -> Solution:
        """`sides` are the low and the high bounds: on z, and then on the rows."""
        for name in self.order:
            self.used = name
            for margin in _attempts(program, name):
                low, high = _widened(program, sides, margin)
                try:
                    solution = ADAPTERS[name](program, f, low, high, self.time_limit)
                    _check(program, solution.z, low, high)
                    return solution
                except Exception as error:  # whatever a solver raises, the next one gets its turn
                    program.workspaces.pop(name, None)
                    failure = f"{name}: {error}"
            self.failures.append(failure)
        raise SolverError("; ".join(self.failures[-len(self.order) :]))


def _attempts(program: Program, solver: str) -> list[float]:
    """The margin of each."""
    # A warm start can lead a solver astray, so a failure is tried once more from cold.
    attempts = [0.0, 0.0] if solver in program.workspaces else [0.0]
    return [*attempts, *program.margins] if solver == "daqp" else attempts


def _widened(program: Program, sides: Array, margin: float) -> Array:
    if margin:
        sides, rows = sides.copy(), slice(len(program.H), len(program.H) + program.hard)
        sides[0, rows] -= margin
        sides[1, rows] += margin
    return np.ascontiguousarray(sides)


def _check(program: Program, z: Array, low: Array, high: Array) -> None:
    values = np.concatenate((z, program.A[: program.hard].dot(z)))
    excess = np.maximum(low[: len(values)] - values, values - high[: len(values)])
    if not excess.max() <= FEASIBLE:  # written so that NaN fails too
        raise SolverError("its solution breaks a hard limit")
