"""do-mpc and cvxpy on the benchmark's problems. They get the true state, and only their solve is timed."""

import time
import warnings

import casadi as ca
import cvxpy as cp
import numpy as np
from scipy import sparse

from benchmarks.problems import MAX_MOVE, MOVE_WEIGHT
from controller_service.models import build_model
from controller_service.mpc.qp import Solution, SolverError

ca.GlobalOptions.setNumpyMode(-1)
with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # about its optional parts
    import do_mpc


def _closed_loop(model, setpoints, solve):
    """Returns the MVs and the seconds of each solve."""
    layout, point = model.layout, model.nominal.copy()
    moves, seconds = [], []
    for setpoint in setpoints:
        start = time.perf_counter()
        point[layout.u] = solve(point[layout.x], point[layout.u], setpoint)
        seconds.append(time.perf_counter() - start)
        moves.append(point[layout.u].copy())
        point[layout.x] = model.step(point)
    return np.array(moves), np.array(seconds)


def with_do_mpc(config, setpoints):
    """The moves are its inputs and the MVs are states, so that both kinds of limit are plain bounds."""
    plant, mvs = build_model(config), list(config.mv.values())
    layout, spans = plant.layout, np.array([mv.scale for mv in mvs])
    model = do_mpc.model.Model("discrete")
    x, u = model.set_variable("_x", "x", (layout.nx, 1)), model.set_variable("_x", "u", (layout.nu, 1))
    move, r = (
        model.set_variable("_u", "move", (layout.nu, 1)),
        model.set_variable("_tvp", "r", (layout.ny, 1)),
    )
    rest = plant.nominal[layout.u.stop :]
    f, g = (plant.f, plant.g) if hasattr(plant, "f") else (_times(plant.F), _times(plant.G))
    model.set_rhs("x", f(ca.vertcat(x, u + move * spans, rest)))
    model.set_rhs("u", u + move * spans)
    model.set_expression(
        "error", ca.sumsqr((g(ca.vertcat(x, u, rest)) - r) / [cv.scale for cv in config.cv.values()])
    )
    model.set_expression("effort", mvs[0].move_weight * ca.sumsqr(move))
    model.setup()

    mpc = do_mpc.controller.MPC(model)
    mpc.settings.n_horizon, mpc.settings.t_step = round(config.samples(config.tuning.horizon)), 1
    mpc.settings.supress_ipopt_output()
    mpc.set_objective(lterm=model.aux["error"] + model.aux["effort"], mterm=model.aux["error"])
    mpc.set_rterm(move=0.0)
    mpc.settings.use_terminal_bounds = True
    for side, index, sign in (("lower", 0, -1), ("upper", 1, 1)):
        mpc.bounds[side, "_x", "u"] = [mv.limits[index] for mv in mvs]
        mpc.bounds[side, "_u", "move"] = [sign * mv.move_limit(sign) / mv.scale for mv in mvs]
    future = mpc.get_tvp_template()
    mpc.set_tvp_fun(lambda _: future)
    mpc.setup()
    mpc.x0 = plant.nominal[: layout.u.stop]
    mpc.set_initial_guess()

    inner, solve_alone = [], mpc.solve

    def timed():
        start = time.perf_counter()
        solve_alone()
        inner.append(time.perf_counter() - start)

    def solve(state, before, setpoint):
        future["_tvp", :, "r"] = ca.DM(setpoint)
        return before + mpc.make_step(np.r_[state, before]).ravel() * spans

    mpc.solve = timed
    return _closed_loop(plant, setpoints, solve)[0], np.array(inner)


def _times(matrix):
    return lambda point: ca.sparsify(ca.DM(matrix)) @ point


def with_cvxpy(config, setpoints):
    """The column in the sparse form of cvxpy's own control example, with parameters and warm starts."""
    plant, n = build_model(config), round(config.samples(config.tuning.horizon))
    layout = plant.layout
    A, B, C = (
        sparse.csr_array(part) for part in (plant.F[:, layout.x], plant.F[:, layout.u], plant.G[:, layout.x])
    )
    x, u = cp.Variable((layout.nx, n + 1)), cp.Variable((layout.nu, n))
    state, before, r = cp.Parameter(layout.nx), cp.Parameter((layout.nu, 1)), cp.Parameter((layout.ny, 1))
    moves = cp.diff(cp.hstack([before, u]), axis=1)
    low, high = next(iter(config.mv.values())).limits
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(C @ x[:, 1:] - r @ np.ones((1, n))) + MOVE_WEIGHT * cp.sum_squares(moves)),
        [
            x[:, 0] == state,
            x[:, 1:] == A @ x[:, :-1] + B @ u,
            low <= u,
            u <= high,
            moves >= -MAX_MOVE,
            moves <= MAX_MOVE,
        ],
    )

    def solve(now, last, setpoint):
        state.value, before.value, r.value = now, last[:, None], setpoint[:, None]
        problem.solve(solver=cp.OSQP, warm_start=True)
        return u.value[:, 0]

    return _closed_loop(plant, setpoints, solve)


def cvxpy_adapter(seconds):
    """For the large problem: cvxpy solves our own condensed QP, as the sparse form has 700,000 unknowns."""

    def solve(program, f, low, high, _):
        finite = np.isfinite(low), np.isfinite(high)
        if "cvxpy" not in program.workspaces:
            z = cp.Variable(len(f))
            parameters = cp.Parameter(len(f)), *(cp.Parameter(int(side.sum())) for side in finite)
            rows = cp.hstack([z, program.A @ z])
            cost = cp.quad_form(z, cp.psd_wrap(program.H)) / 2 + parameters[0] @ z
            limits = [rows[finite[0]] >= parameters[1], rows[finite[1]] <= parameters[2]]
            program.workspaces["cvxpy"] = cp.Problem(cp.Minimize(cost), limits), z, parameters
        problem, z, parameters = program.workspaces["cvxpy"]
        for parameter, value in zip(parameters, (f, low[finite[0]], high[finite[1]]), strict=True):
            parameter.value = value
        start = time.perf_counter()
        problem.solve(solver=cp.OSQP, warm_start=True, eps_abs=1e-6, eps_rel=1e-6, max_iter=20_000)
        seconds.append(time.perf_counter() - start)
        if z.value is None:
            raise SolverError(problem.status)
        return Solution(z.value, np.zeros(len(low)))

    return solve
