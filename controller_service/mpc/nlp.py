"""The finite-horizon problem on the nonlinear model itself, solved by IPOPT."""

import casadi as ca
import numpy as np

from controller_service.models.model import Array
from controller_service.models.steady import Scales
from controller_service.models.traced import TracedModel, hushed
from controller_service.mpc.bounds import Bounds
from controller_service.mpc.costs import Costs
from controller_service.mpc.qp import FEASIBLE, SolverError


class NonlinearProblem:
    """Equations 16 and 19, with the model in place of equation 12. The CVs' limits are soft."""

    def __init__(self, model: TracedModel, scales: Scales, costs: Costs, seconds: float) -> None:
        tuning = costs.tuning
        layout, samples = model.layout, tuning.samples
        arguments, (_, outputs) = model.unroll(samples, jacobians=False)
        rollout = ca.Function("rollout", arguments, [outputs])

        z = model.symbol("z", tuning.unknowns)
        x, acting, seen, state_offset = (model.symbol("argument", *symbol.shape) for symbol in arguments)
        output_offset, now, low, high = (model.symbol("vector", layout.ny) for _ in range(4))
        reference = model.symbol("reference", layout.ny, samples)
        changes = ca.diag(scales.u) @ ca.reshape(z, layout.nu, -1) @ tuning.basis.T
        changes = ca.vertcat(changes, ca.DM(acting.shape[0] - layout.nu, samples))
        y = ca.diag(1 / scales.y) @ (
            rollout(x, acting + changes, seen + changes, state_offset) + output_offset
        )

        cost = ca.dot(costs.error_weights.T, (y - reference) ** 2) + ca.bilin(costs.H, z, z)
        cost += ca.dot(costs.rate_weights, ca.sum2(ca.diff(ca.horzcat(now, y), 1, 1) ** 2))
        if len(costs.checked_rows):
            beyond = ca.fmax(low - y, 0) + ca.fmax(y - high, 0)
            weights = costs.checked_lengths * tuning.limit_weights[costs.checked_rows % layout.ny]
            cost += ca.dot(weights, ca.vec(beyond)[costs.checked_rows.tolist()] ** 2)
        known = [x, acting, seen, state_offset, output_offset, now, low, high, reference]
        problem = {
            "x": z,
            "p": ca.vertcat(*map(ca.vec, known)),
            "f": cost / costs.H.diagonal().min(),
            "g": ca.densify(ca.DM(tuning.move_rows) @ z) if len(tuning.move_rows) else ca.DM(0, 1),
        }
        ipopt = {
            "print_level": 0,
            "sb": "yes",
            "tol": 1e-8,
            "max_iter": 200,
            "max_wall_time": seconds or 1e10,
        }
        if model.continuous:  # second derivatives through an integrator cost far more than they save
            ipopt |= {"hessian_approximation": "limited-memory", "tol": 1e-6, "acceptable_tol": 1e-4}
        options = {"ipopt": ipopt, "print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
        self._solver = ca.nlpsol("nlp", "ipopt", problem, options)

    def solve(self, guess: Array, known: list[Array], bounds: Bounds) -> Array:
        """`known` has the values of the symbols of that name above, in their order."""
        low, high = bounds.knots.reshape(2, -1)
        down, up = bounds.moves.reshape(2, -1)
        parameters = np.concatenate([np.clip(part, -1e30, 1e30).ravel() for part in known])
        with hushed(SolverError("ipopt: the equations could not be computed")):
            result = self._solver(x0=guess, p=parameters, lbx=low, ubx=high, lbg=down, ubg=up)
        z, status = np.array(result["x"]).ravel(), self._solver.stats()
        if not (status["success"] and np.maximum(low - z, z - high).max() <= FEASIBLE):
            raise SolverError(f"ipopt: {status['return_status']}")
        return z
