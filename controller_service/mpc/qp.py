"""Quadratic programs, an adapter per solver, and the check that every solution must pass."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import daqp
import numpy as np
from scipy import sparse

from controller_service.models.model import Array

FEASIBLE = 1e-5  # in spans


class SolverError(ArithmeticError):
    """No solver gave a solution that passed the check."""


@dataclass
class Program:
    """Minimise z'Hz / 2 + f'z within bounds on z and on Az. The vectors come with each solve.

    The last rows of A are soft: each adds weight x violation^2 / 2 to the cost instead.
    """

    H: Array
    A: Array
    weights: Array
    workspaces: dict[str, Any] = field(default_factory=dict)  # kept for warm starts

    @property
    def hard(self) -> int:
        return len(self.A) - len(self.weights)


class Solution(NamedTuple):
    z: Array
    duals: Array  # of the bounds, then of the rows; positive at an upper one


def _daqp(program: Program, f: Array, low: Array, high: Array, seconds: float) -> Solution:
    solver = program.workspaces.get("daqp")
    if solver is None:
        solver, soft = daqp.Model(), len(program.weights)
        sense = np.zeros(len(low), dtype=np.int32)
        sense[len(low) - soft :] = 8
        if seconds:
            solver.settings = {"time_limit": seconds}
        status = solver.setup(program.H, f, program.A, high, low, sense)[0]
        if status >= 0 and soft:
            softness = np.ones(len(low))
            softness[-soft:] = 1 / program.weights
            solver.soft_weights(rho_l=softness, rho_u=softness)
        program.workspaces["daqp"] = solver
    else:
        status = solver.update(f=f, bupper=high, blower=low)
    if status >= 0:
        z, _, status, info = solver.solve()
    if status <= 0:
        raise SolverError(f"exit flag {status}")
    return Solution(z, info["lam"])


def _osqp(program: Program, f: Array, low: Array, high: Array, seconds: float) -> Solution:
    import osqp  # rarely needed, and slow to load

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

    def solve(self, program: Program, f: Array, low: Array, high: Array) -> Solution:
        for name in self.order:
            self.used = name
            # A warm start can lead a solver astray, so a failure is tried once more from cold.
            for _ in range(1 + (name in program.workspaces)):
                try:
                    return _checked(
                        program, ADAPTERS[name](program, f, low, high, self.time_limit), low, high
                    )
                except Exception as error:  # whatever a solver raises, the next one gets its turn
                    program.workspaces.pop(name, None)
                    failure = f"{name}: {error}"
            self.failures.append(failure)
        raise SolverError("; ".join(self.failures[-len(self.order) :]))


def _checked(program: Program, solution: Solution, low: Array, high: Array) -> Solution:
    values = np.concatenate((solution.z, program.A[: program.hard].dot(solution.z)))
    n = len(values)
    if np.count_nonzero(np.maximum(low[:n] - values, values - high[:n]) <= FEASIBLE) < n:  # NaN fails too
        raise SolverError("its solution breaks a hard limit")
    return solution
