"""The least that a linear MPC must do in a cycle: one step of a Kalman filter, and one call of DAQP.

It checks no signal, has no modes, limits no CV and keeps no record. All of its matrices are built beforehand.
"""

import time

import daqp
import numpy as np

from benchmarks.problems import MAX_MOVE, MOVE_WEIGHT
from controller_service.models import build_model

BIAS_GAIN = 0.25  # the steady Kalman gain of a bias that drifts by 0.3 of its sensor's noise per sample


def bare(config, setpoints):
    """The column's problem. Returns the MVs and the seconds of each cycle."""
    plant, horizon = build_model(config), round(config.samples(config.tuning.horizon))
    nx, nu, ny = plant.layout.nx, plant.layout.nu, plant.layout.ny
    A, B, C = plant.F[:, :nx], plant.F[:, plant.layout.u], plant.G[:, :nx]

    # The CVs over the horizon are  free x + M z + bias,  where z holds the MVs at each sample.
    powers = [C @ np.linalg.matrix_power(A, j) for j in range(horizon + 1)]
    free = np.vstack(powers[1:])
    M = sum(np.kron(np.eye(horizon, k=-j), powers[j] @ B) for j in range(horizon))
    moves = np.eye(horizon * nu) - np.eye(horizon * nu, k=-nu)
    H = M.T @ M + MOVE_WEIGHT * moves.T @ moves
    # f = by_state x + by_error (bias - setpoint) + by_mvs u
    by_state, by_error = M.T @ free, M.T @ np.tile(np.eye(ny), (horizon, 1))
    by_mvs = -MOVE_WEIGHT * moves[:nu].T

    limit = next(iter(config.mv.values())).limits[1]
    high = np.r_[np.full(horizon * nu, limit), np.full((horizon - 1) * nu, MAX_MOVE)]
    low = -high
    solver = daqp.Model()
    solver.setup(H, np.zeros(len(H)), moves[nu:], high, low, np.zeros(len(high), dtype=np.int32))

    true_x, x, bias, u = np.zeros(nx), np.zeros(nx), np.zeros(ny), np.zeros(nu)
    mvs, seconds = [], []
    for setpoint in setpoints:
        y = C @ true_x
        start = time.perf_counter()
        x = A @ x + B @ u
        bias = bias + BIAS_GAIN * (y - C @ x - bias)
        low[:nu], high[:nu] = np.maximum(u - MAX_MOVE, -limit), np.minimum(u + MAX_MOVE, limit)
        solver.update(f=by_state @ x + by_error @ (bias - setpoint) + by_mvs @ u, bupper=high, blower=low)
        u = solver.solve()[0][:nu].copy()
        seconds.append(time.perf_counter() - start)
        mvs.append(u)
        true_x = A @ true_x + B @ u
    return np.array(mvs), np.array(seconds)
