"""Carrying an estimate to a filter with another model, whose states mean something else.

What two models share is inputs, readings and forecasts. The new filter starts where the old one's lookback does,
with the same forecast, and is told that lookback again. So it knows the moves that are under way by its own gains,
lags and dead times. Then it takes on the old one's estimate of each CV, unless the readings favour its own.
"""

from contextlib import suppress
from copy import copy
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from controller_service.estimation.estimator import FAILURES, Estimator, Parts
from controller_service.estimation.lookback import Lookback, Sample
from controller_service.models.dynamics import Dynamics
from controller_service.models.linear import LinearModel, linearise
from controller_service.models.model import Array, Matrix, ModelError, finite
from controller_service.models.rest import Biases

MAX_FORECAST = 150  # samples, after the dead times
RIDGE = 0.005  # keeps states that hardly show in the CVs from being fitted to rounding
MOST_UNDER_WAY = 4  # times what the old model had under way; so a plant at rest stays at rest


class Belief(NamedTuple):
    """An estimate, in terms that need no model."""

    u: list[float]
    d: list[float]
    forecast: Array  # the CVs with the inputs held: now, and then a row per sample
    sensed: Array  # what the sensors should read
    variances: Array  # of that
    unrest: Parts  # the state less its rest point, for a model with states like ours


class Handover(NamedTuple):
    then: Belief  # before the samples
    samples: list[Sample]
    now: Belief


def hand_over(lookback: Lookback, dynamics: Dynamics) -> Handover:
    earlier, samples = lookback.rewind()
    return Handover(_belief(earlier, dynamics), samples, _belief(lookback.estimator, dynamics))


def take_over(lookback: Lookback, dynamics: Dynamics, given: Handover) -> Array:
    """Start the lookback's filter. Returns the CVs that it should now have; it may lack the biases for that.

    Raises ModelError or LinAlgError if its model cannot be brought there.
    """
    estimator, now = lookback.estimator, given.now
    try:
        _start(estimator, dynamics, given.then)
        lookback.retell(given.samples)
    except FAILURES:
        # The past is beyond this model, which the present need not be.
        _start(estimator, dynamics, now)
        lookback.clear()

    ours = _belief(estimator, dynamics)
    was_under_way, under_way = _under_way(now.forecast, dynamics), _under_way(ours.forecast, dynamics)
    share = min(1.0, MOST_UNDER_WAY * was_under_way / under_way) if under_way else 1.0
    unrest = {name: share * part for name, part in ours.unrest.items()}
    errors = estimator.system.uncertain[list(estimator.system.fading.values())]
    unrest["s"][errors] = ours.unrest["s"][errors]  # a sensor's error is no movement of the plant

    read = np.array(given.samples[-1].y if given.samples else [None] * len(now.sensed), dtype=float)
    ours_is_closer = np.abs(read - ours.sensed) < np.abs(read - now.sensed)
    y: Array = now.forecast[0] + share * ours_is_closer * (ours.forecast[0] - now.forecast[0])
    estimator.place(_at_rest(estimator, now.u, now.d, y), unrest)
    estimator.doubt(np.where(np.isnan(read), now.variances, 0))
    return y


def _belief(estimator: Estimator, dynamics: Dynamics) -> Belief:
    u, d = estimator.last_inputs()
    forecast = _forecast(estimator, dynamics)
    unrest = estimator.distance_from(_at_rest(estimator, u, d, forecast[0]))
    return Belief(u, d, forecast, estimator.sensed(), estimator.variances(), unrest)


def _forecast(estimator: Estimator, dynamics: Dynamics) -> Array:
    """It ends early where the model does."""
    model, estimate = estimator.system.model, estimator.present()
    settling = min(max(round(3 * dynamics.slowest_lag), 10), MAX_FORECAST)
    rows, point = [estimate.y], estimate.point.copy()
    with suppress(ModelError):
        for _ in range(model.longest_delay + (dynamics.window if dynamics.unstable else settling)):
            point[model.layout.x] = model.step(point) + estimate.state_offset
            y = model.output(point) + estimate.output_offset
            if not finite(y):
                break
            rows.append(y)
    return np.array(rows)


def _under_way(forecast: Array, dynamics: Dynamics) -> float:
    """In spans."""
    return float(np.abs((forecast - forecast[0]) / dynamics.scales.y).max())


def _at_rest(estimator: Estimator, u: list[float], d: list[float], y: Array) -> Estimator:
    rest = copy(estimator)
    rest.start_at(u, d, y)
    rest.correct(y)
    return rest


def _start(estimator: Estimator, dynamics: Dynamics, belief: Belief) -> None:
    """From whichever state forecasts most nearly the same: rest, the old state as it stands, or one fitted to it."""
    rest = _at_rest(estimator, belief.u, belief.d, belief.forecast[0])
    estimator.restore(rest.snapshot())
    estimator.settle()

    def misfit(unrest: Parts) -> float:
        estimator.place(rest, unrest)
        try:
            forecast = _forecast(estimator, dynamics)
        except ModelError:
            return np.inf
        common = min(len(forecast), len(belief.forecast))
        return float(np.mean(((forecast[:common] - belief.forecast[:common]) / dynamics.scales.y) ** 2))

    candidates: list[Parts] = [{}, {"s": _fitted(rest, dynamics, belief.forecast)}]
    shapes = {name: getattr(rest, name).shape for name in rest.MEAN}
    if shapes == {name: part.shape for name, part in belief.unrest.items()}:
        candidates.append(belief.unrest)
    estimator.place(rest, min(candidates, key=misfit))


def _fitted(rest: Estimator, dynamics: Dynamics, forecast: Array) -> Array:
    """The change of the states and biases with which the tangent at rest gives this forecast, by least squares."""
    system, scales = rest.system, dynamics.scales
    model, biases = system.model, system.disturbances.biases
    point = model.without_delay_lines(system.point(rest.s, rest.inputs))
    nx, nb = len(scales.x), len(biases.size)
    change = np.zeros(len(rest.s))
    if not nx + nb:
        return change
    samples = min(len(forecast), dynamics.window) if dynamics.unstable else len(forecast)
    observability, times = _observability(linearise(model.undelayed, point), biases, scales.y, samples)
    wanted = ((forecast[times] - forecast[0]) / scales.y).ravel()

    # Ridge regression, with each state measured in its typical size and each bias by its effect.
    effects = np.sqrt(observability[:, nx:].power(2).sum(axis=0) / len(times))
    sizes = np.r_[scales.x, 1 / np.where(effects > 0, effects, 1)]
    scaled = observability @ sparse.diags(sizes)
    normal = sparse.csc_array(scaled.T @ scaled + len(times) * RIDGE**2 * sparse.eye(nx + nb))
    dx, db = np.split(sizes * spsolve(normal, scaled.T @ wanted), [nx])

    moved = point + biases.point @ db
    moved[:nx] += dx
    change[system.x] = (model.with_delay_lines(moved) - model.with_delay_lines(point))[system.x]
    change[system.b] = db
    return change


def _observability(
    tangent: LinearModel, biases: Biases, spans: Array, samples: int
) -> tuple[Matrix, list[int]]:
    """The rows C A^t of equation 5, for the state [x, b] and the CVs in spans; and the times t that were chosen."""
    nx, nb = tangent.layout.nx, len(biases.size)
    F, G = sparse.csr_array(tangent.F), sparse.csr_array(tangent.G)
    pushes = sparse.hstack((F[:, :nx], sparse.csr_array(F @ biases.point + biases.state)))
    A = sparse.csr_array(sparse.vstack((pushes, sparse.eye(nb, nx + nb, nx))))
    C = sparse.hstack((G[:, :nx], sparse.csr_array(G @ biases.point + biases.output)))
    C = sparse.csr_array(sparse.diags(1 / spans) @ C)
    rows, times = [], []
    time, stride = 0, 1
    while time < samples:
        rows.append(C)
        times.append(time)
        C, time = C @ A, time + stride
        if len(times) % 4 == 0:  # later, the forecast is smoother
            A, stride = A @ A, 2 * stride
    return sparse.csc_array(sparse.vstack(rows)), times
