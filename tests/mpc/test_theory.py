import control
import numpy as np
import pytest

from controller_service.engine import Engine
from controller_service.mpc.dynamic_matrix import LargeDynamicMatrix, MatrixBuilder
from controller_service.mpc.terminal import terminal_cost
from tests.plants import (
    COLUMN,
    TransferPlant,
    config,
    controlling,
    element,
    merged,
    run,
    single,
    transfer,
    values,
)


def state_space(A, B, C):
    tables = transfer({f"y{i}": {f"u{j}": {} for j in range(len(B[0]))} for i in range(len(C))})
    return tables | {"model": {"kind": "state-space", "discrete": True, "A": A, "B": B, "C": C}}


def simulated_tail(A, C, x, weights, rate_weights):
    total = 0
    for _ in range(3000):
        before, x = C @ x / 2, A @ x
        total += weights @ (C @ x / 2) ** 2 + rate_weights @ (C @ x / 2 - before) ** 2
    return total


def test_the_terminal_cost_equals_a_long_simulated_tail():
    # A Jordan block, as dead times give, and an oscillating pair.
    A = np.array([[0.9, 1, 0, 0], [0, 0.9, 0.3, 0], [0, 0, 0.6, 0.7], [0, 0, -0.7, 0.6]])
    C, x = np.array([[1, 0, 2, 0], [0, 3, 0, -1]]), np.array([1, -2, 0.5, 3])
    steady = Engine(config(state_space(A.tolist(), [[0], [1], [0], [1]], C.tolist()))).dynamics.steady
    weights, rates = np.array([1, 5.0]), np.array([0, 7.0])
    assert x @ terminal_cost(steady, weights, rates, weights) @ x == pytest.approx(
        simulated_tail(A, C, x, weights, rates)
    )


@pytest.mark.parametrize("pole", [1.0, 1.2])
def test_modes_that_do_not_fade_are_split_off_and_penalised(pole):
    A, C = np.array([[pole, 0.5], [0, 0.8]]), np.array([[1.0, 0.3]])
    steady = Engine(config(state_space(A.tolist(), [[0], [1]], C.tolist()))).dynamics.steady
    P, fading = terminal_cost(steady, np.ones(1), np.zeros(1), np.ones(1)), np.array([0.5 / (0.8 - pole), 1])
    assert fading @ P @ fading == pytest.approx((C @ fading / 2)[0] ** 2 * 0.64 / (1 - 0.64))
    assert P[0, 0] > 100


@pytest.mark.parametrize(
    "A",
    [[[0.95, 0.1], [0, 0.8]], [[1, 0.1], [0, 0.8]], [[1.05, 0.1], [0, 0.8]]],
    ids=["stable", "integrating", "unstable"],
)
def test_with_no_limit_active_the_first_move_is_lqrs(A):
    B, C, Q, R, S = np.array([[0.1], [0.5]]), np.array([[1, 0.2]]), 2.0, 0.3, 4.0
    controller = controlling(
        state_space(A, B.tolist(), C.tolist()),
        {"mv": {"u0": {"span": 1, "max_move": np.inf, "move_weight": S, "target_weight": R}}},
        {"cv": {"y0": {"span": 1, "weight": Q, "setpoint": 0.2}}, "tuning": {"blocks": [1] * 100}},
    )
    # The state is (x, u before) from the target, and the input is the move.
    Az, Bz = np.block([[np.array(A), B], [np.zeros((1, 2)), 1]]), np.r_[B, [[1]]]
    K = control.dlqr(Az, Bz, np.diag([0, 0, R]) + Q * np.c_[C, 0].T @ np.c_[C, 0], S)[0]
    target = np.linalg.solve(np.block([[np.eye(2) - A, -B], [C, 0]]), [0, 0, 0.2])
    assert controller.step({"u0": 0, "y0": 0}).writes["u0"] == pytest.approx((K @ target)[0], rel=1e-6)


def test_the_plan_is_the_optimum_of_the_whole_infinite_sum():
    """A short horizon leans on the tail. The sum is minimised here by least squares over 600 samples."""
    tables = merged(
        single(**element(2, 30, 2.5)),
        {"mv": {"u": {"span": 1, "max_move": 9, "limits": [-9, 9], "move_weight": 3, "target_weight": 0.1}}},
        {"cv": {"y": {"span": 1, "setpoint": 0.4}}, "tuning": {"blocks": [1, 1, 1, 1]}},
    )
    step = TransferPlant(tables, 600).steps["y", "u"]

    def residuals(free):
        u = np.r_[free, 0.2]
        moves = np.diff(u, prepend=0)
        return np.r_[np.convolve(moves, step)[1:600] - 0.4, np.sqrt(3) * moves, np.sqrt(0.1) * (u - 0.2)]

    base = residuals(np.zeros(3))
    best = np.linalg.lstsq(np.array([residuals(row) - base for row in np.eye(3)]).T, -base)[0]
    assert controlling(tables).step({"u": 0, "y": 0}).plan.mvs[:4, 0] == pytest.approx([*best, 0.2], rel=1e-6)


LIMITED = merged(
    COLUMN,
    {"mv": {"reflux": {"limits": [-0.2, 0.12], "max_move": 0.015}, "steam": {"max_move": 0.01}}},
    {"cv": {"top": {"setpoint": 0.9}, "bottom": {"limits": [-0.1, 0.02], "span": 2}}},
)


def closed_loop(tables, *changes):
    controller, plant = controlling(tables, *changes), TransferPlant(tables, 60, gain=1.1)
    cycles = run(controller, plant, 60)
    assert not any(condition.code.startswith("solver") for cycle in cycles for condition in cycle.conditions)
    return np.array([values(cycles, name) for name in tables["mv"]])


def test_the_two_solvers_agree():
    exact = closed_loop(LIMITED, {"tuning": {"solver": "daqp"}})
    assert exact[0].max() == pytest.approx(0.12) and np.diff(exact[0]).max() == pytest.approx(0.015)
    assert closed_loop(LIMITED, {"tuning": {"solver": "osqp"}}) == pytest.approx(exact, abs=1e-4)


@pytest.mark.parametrize("factor", [1e6, 1e-6])
@pytest.mark.parametrize("integrating", [False, True])
def test_changing_units_leaves_the_moves_the_same(factor, integrating):
    tables = merged(LIMITED)
    for response in tables["model"]["response"]["top"].values() if integrating else ():
        response |= {"integrating": True, "gain": response["gain"] / 30}
    other = merged(tables)
    other["mv"]["reflux"] = {"limits": [-0.2 * factor, 0.12 * factor], "max_move": 0.015 * factor}
    other["cv"]["top"] = {"setpoint": 0.9 / factor, "span": 2 / factor}
    for cv, row in other["model"]["response"].items():
        for name, response in row.items():
            response["gain"] /= (factor if name == "reflux" else 1) * (factor if cv == "top" else 1)
    assert closed_loop(other) / [[factor], [1]] == pytest.approx(closed_loop(tables), abs=1e-7)


def test_a_large_responses_convolutions_equal_the_matrix_products():
    settings = config(COLUMN)
    engine, rng = Engine(settings), np.random.default_rng(0)
    model, tuning = engine.dynamics.tangent, engine.planner.tuning
    plain = MatrixBuilder(model.layout, engine.dynamics, tuning).build(model.F, model.G, None)
    large = LargeDynamicMatrix(plain, engine.dynamics, tuning)
    z, errors = rng.normal(size=plain.M.shape[1]), rng.normal(size=(tuning.samples, 2))
    assert large.effect(z).ravel() == pytest.approx(plain.M @ z, abs=1e-10)
    assert large.gradient(errors) == pytest.approx(errors.ravel() @ plain.M, abs=1e-10)
