"""The likelihood of the innovations along a trajectory, and its maximum by Fisher's scoring.

Each innovation e is taken given the others of its cycle that come before it, so that all are independent. With its
standard deviation s and z = e / s, the cost is the sum of z^2 / 2 + log s. A step of scoring is then the least-squares
solution of

    de / s = -z,    sqrt(2) dlog s = (z^2 - 1) / sqrt(2)
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from controller_service.calibration.trajectory import Step
from controller_service.models.model import Array, ModelError, finite

NUDGE = 1e-4
CLOSE = 0.02  # a fall in the cost that is not worth another step: a fifth of a standard deviation
MOST_STEPS = 25
RIDGE = 1e-3  # information that keeps a step finite where the data have none


class Filter(NamedTuple):
    q: Array  # how far the parameters are from the trajectory's
    r: Array
    Q: Array


class Point(NamedTuple):
    """The cost at the unknowns x, and the least-squares problem J step = -residual, with two rows per reading."""

    x: Array
    cost: float
    J: Array
    residual: Array


class Likelihood:
    def __init__(self, steps: list[Step], counted: Array, filter_at: Callable[[Array], Filter]) -> None:
        self._steps, self._counted, self._filter_at = steps, counted, filter_at

    def at(self, x: Array) -> Point:
        filters = [self._filter_at(each) for each in np.vstack((x, x + NUDGE * np.eye(len(x))))]
        try:
            with np.errstate(all="ignore"):
                q, r, Q = (np.array(part) for part in zip(*filters, strict=True))
                z, s = (part[self._counted] for part in _run(self._steps, q, r, Q))
        except np.linalg.LinAlgError:
            raise ModelError("the filter's covariance is no longer positive") from None
        if not finite(z):
            raise ModelError("the estimate is not finite")
        e, log_s = z * s, np.log(s)
        slopes = [(e[:, 1:] - e[:, :1]) / s[:, :1], np.sqrt(2) * (log_s[:, 1:] - log_s[:, :1])]
        residuals = [z[:, 0], (1 - z[:, 0] ** 2) / np.sqrt(2)]
        cost = float(z[:, 0] @ z[:, 0] / 2 + log_s[:, 0].sum())
        return Point(x, cost, np.stack(slopes, axis=1) / NUDGE, np.stack(residuals, axis=1))

    def effects(self, x: Array, terms: Array) -> Array:
        """Of terms that are added to the readings, [cycle, CV, term], on z: [reading, term]."""
        count, (_, r, Q) = terms.shape[2], self._filter_at(x)
        steps = [
            step._replace(B=np.zeros((len(step.B), count)), D=added[step.rows])
            for step, added in zip(self._steps, terms, strict=True)
        ]
        z = _run(steps, np.eye(count + 1, count, -1), r[None], Q[None])[0][self._counted]
        return np.asarray(z[:, 1:] - z[:, :1])

    def maximise(self, point: Point, low: Array, high: Array, prior: "Prior") -> Point:
        """Within the bounds. The unknowns are scaled so that a change of 1 is a large one."""
        reach, size = 1.5, len(point.x)
        for _ in range(MOST_STEPS):
            J = np.vstack((point.J.reshape(-1, size), np.diag(prior.weight), np.sqrt(RIDGE) * np.eye(size)))
            residual = np.r_[point.residual.ravel(), prior.weight * (point.x - prior.mean), np.zeros(size)]
            Q, R = np.linalg.qr(J)
            bounds = np.maximum(low - point.x, -reach), np.minimum(high - point.x, reach)
            step = lsq_linear(R, -Q.T @ residual, bounds, method="bvls").x
            if -(residual @ J @ step) - np.sum((R @ step) ** 2) / 2 < CLOSE:
                break
            trial = self.at(point.x + step)
            if trial.cost + prior.cost(trial.x) < point.cost + prior.cost(point.x):
                point = trial
            else:
                reach = np.abs(step).max() / 3
        return point


class Prior(NamedTuple):
    """It keeps an unknown that the data say nothing about near its mean."""

    mean: Array
    weight: Array  # 1 over its standard deviation

    def cost(self, x: Array) -> float:
        return float(np.sum((self.weight * (x - self.mean)) ** 2) / 2)


def information(point: Point, prior: Prior) -> Array:
    J = point.J.reshape(-1, len(point.x))
    return np.asarray(J.T @ J + np.diag(prior.weight**2 + RIDGE))


def covariance(point: Point, prior: Prior) -> Array:
    """Of the unknowns. It is widened where the innovations are not as white and normal as the likelihood assumes."""
    inverse = np.linalg.inv(information(point, prior))
    # Newey and West's estimate, from each reading's pull on the unknowns summed over a sliding window.
    pulls = np.einsum("kij,ki->kj", point.J, point.residual) @ inverse
    window = max(1, round(np.sqrt(len(pulls))))
    totals = np.cumsum(np.pad(pulls, ((window, window - 1), (0, 0))), axis=0)
    sandwich = np.sum((totals[window:] - totals[:-window]) ** 2, axis=0) / window
    widening = np.sqrt(np.maximum(sandwich / inverse.diagonal(), 1))
    return np.asarray(inverse * widening * widening[:, None])


def _run(steps: list[Step], q: Array, r: Array, Q: Array) -> tuple[Array, Array]:
    """Kalman filters side by side, which may share one r and Q. Returns z and s, indexed [cycle, CV, filter]."""
    R = r[:, :, None] * np.eye(r.shape[1])
    z, s = np.zeros((2, len(steps), r.shape[1], len(q)))
    empty: Array = np.zeros(0)
    w = P = W = inverse = deviation = empty
    converged, last = False, steps[0]
    for k, step in enumerate(steps):
        F, H, rows = step.F, step.H, step.rows
        # A linear model's gain settles, and need not be worked out again.
        usual = F is last.F and rows.tobytes() == last.rows.tobytes() and not (step.faded or last.faded)
        converged = converged and usual
        w = q @ step.B.T + (w @ F.T if step.start is None else 0)
        if not converged:
            before = P
            P = F @ P @ F.T + Q if step.start is None else np.broadcast_to(step.start, Q.shape)
            # With L L' = H P H' + R and W = L^-1 H P, the gain is W' L^-1 and the corrected P is P - W' W.
            HP = H @ P
            L = np.linalg.cholesky(HP @ H.T + R[:, rows[:, None], rows])
            inverse, deviation = np.linalg.inv(L), L.diagonal(axis1=1, axis2=2).T
            W = inverse @ HP
            P = P - W.mT @ W
            P = (P + P.mT) / 2
            converged = usual and k % 10 == 9 and _settled(before, P)
        whitened = inverse @ (step.innovation - w @ H.T - q @ step.D.T)[:, :, None]
        w += (whitened.mT @ W)[:, 0] - step.correction
        z[k, rows], s[k, rows] = whitened[:, :, 0].T, deviation
        for i, variance in step.faded:
            w[:, i], P[:, i], P[:, :, i] = 0, 0, 0
            P[:, i, i] = variance
        last = step
    return z, s


def _settled(before: Array, after: Array) -> bool:
    size = np.sqrt(np.abs(after.diagonal(axis1=1, axis2=2)))
    return bool((np.abs(after - before) <= 1e-9 * size[:, :, None] * size[:, None]).all())
