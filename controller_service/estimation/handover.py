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

from controller_service.estimation.estimator import Estimator
from controller_service.estimation.lookback import Lookback, Sample
from controller_service.models.dynamics import Dynamics
from controller_service.models.linear import linearise
from controller_service.models.model import Array, ModelError, finite

MAX_FORECAST = 150  # samples, after the dead times
RIDGE = 0.005  # keeps states that hardly show in the CVs from being fitted to rounding
MOST_UNDER_WAY = 4  # times what the old model had under way; so a plant at rest stays at rest

Parts = dict[str, Array]  # by the names in `Estimator.mean`


class Belief(NamedTuple):
    """An estimate, in terms that need no model."""

    inputs: list[float]  # the MVs, then the DVs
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
    except (
        ModelError,
        np.linalg.LinAlgError,
    ):  # the past is beyond this model, which the present need not be
        _start(estimator, dynamics, now)
        lookback.clear()

    ours = _belief(estimator, dynamics)
    old, new = (_under_way(belief.forecast, dynamics) for belief in (now, ours))
    share = min(1.0, MOST_UNDER_WAY * old / new) if new else 1.0
    fading = estimator.system.uncertain[list(estimator.system.fading.values())]
    unrest = {name: share * part for name, part in ours.unrest.items()}
    unrest["s"][fading] = ours.unrest["s"][fading]  # a sensor's error is no movement of the plant
    read = np.array(given.samples[-1].y if given.samples else [None] * len(now.sensed), dtype=float)
    closer = np.abs(read - ours.sensed) < np.abs(read - now.sensed)
    y: Array = now.forecast[0] + share * closer * (ours.forecast[0] - now.forecast[0])
    _displace(estimator, _at_rest(estimator, now.inputs, y), unrest)
    estimator.doubt(np.where(np.isnan(read), now.variances, 0))
    return y


def _belief(estimator: Estimator, dynamics: Dynamics) -> Belief:
    inputs, forecast = estimator.inputs[: len(dynamics.input_spans)].tolist(), _forecast(estimator, dynamics)
    rest = _at_rest(estimator, inputs, forecast[0])
    unrest = {name: np.nan_to_num(getattr(estimator, name) - getattr(rest, name)) for name in estimator.mean}
    return Belief(inputs, forecast, estimator.sensed(), estimator.variances(), unrest)


def _forecast(estimator: Estimator, dynamics: Dynamics) -> Array:
    """It ends early where the model does."""
    model, (point, state_offset, output_offset, y) = estimator.system.model, estimator.present()
    settling = min(max(round(3 * dynamics.slowest_lag), 10), MAX_FORECAST)
    rows, v = [y], point.copy()
    with suppress(ModelError):
        for _ in range(model.longest_delay + (dynamics.window if dynamics.unstable else settling)):
            v[model.layout.x] = model.step(v) + state_offset
            if not finite(y := model.output(v) + output_offset):
                break
            rows.append(y)
    return np.array(rows)


def _under_way(forecast: Array, dynamics: Dynamics) -> float:
    """In spans."""
    return float(np.abs((forecast - forecast[0]) / dynamics.scales.y).max())


def _at_rest(estimator: Estimator, inputs: list[float], y: Array) -> Estimator:
    rest, nu = copy(estimator), estimator.system.model.layout.nu
    rest.start_at(inputs[:nu], inputs[nu:], y)
    rest.correct(y)
    return rest


def _displace(estimator: Estimator, rest: Estimator, unrest: Parts) -> None:
    for name in estimator.mean:
        setattr(estimator, name, getattr(rest, name) + unrest.get(name, 0.0))
    estimator.system.bound(estimator.s)


def _start(estimator: Estimator, dynamics: Dynamics, belief: Belief) -> None:
    """From whichever state forecasts most nearly the same: rest, the old state as it stands, or one fitted to it."""
    rest = _at_rest(estimator, belief.inputs, belief.forecast[0])
    estimator.restore(rest.snapshot())
    estimator.settle()

    def misfit(unrest: Parts) -> float:
        _displace(estimator, rest, unrest)
        try:
            forecast = _forecast(estimator, dynamics)
        except ModelError:
            return np.inf
        common = min(len(forecast), len(belief.forecast))
        return float(np.mean(((forecast[:common] - belief.forecast[:common]) / dynamics.scales.y) ** 2))

    candidates: list[Parts] = [{}, {"s": _fitted(rest, dynamics, belief.forecast)}]
    shapes = {name: getattr(rest, name).shape for name in rest.mean}
    if shapes == {name: part.shape for name, part in belief.unrest.items()}:
        candidates.append(belief.unrest)
    _displace(estimator, rest, min(candidates, key=misfit))


def _fitted(rest: Estimator, dynamics: Dynamics, forecast: Array) -> Array:
    """The change of the states and biases with which the tangent at rest gives this forecast, by least squares."""
    system, scales, change = rest.system, dynamics.scales, np.zeros(len(rest.s))
    model, biases = system.model, system.disturbances.biases
    v = model.without_delay_lines(system.point(rest.s, rest.inputs))
    core, n, nb = linearise(model.undelayed, v), len(scales.x), len(biases.size)
    if not n + nb:
        return change
    # z = [x, b];  z+ = M z;  y = C z, in spans
    F, G = sparse.csr_array(core.F), sparse.csr_array(core.G)
    pushes = sparse.hstack((F[:, :n], sparse.csr_array(F @ biases.point + biases.state)))
    M = sparse.csr_array(sparse.vstack((pushes, sparse.eye(nb, n + nb, n))))
    C = sparse.hstack((G[:, :n], sparse.csr_array(G @ biases.point + biases.output)))
    C = sparse.csr_array(sparse.diags(1 / scales.y) @ C)
    rows, times, time, stride = [], [], 0, 1
    while time < (min(len(forecast), dynamics.window) if dynamics.unstable else len(forecast)):
        rows.append(C)
        times.append(time)
        C, time = C @ M, time + stride
        if len(times) % 4 == 0:  # later, the forecast is smoother
            M, stride = M @ M, 2 * stride
    seen = sparse.csc_array(sparse.vstack(rows))
    wanted = ((forecast[times] - forecast[0]) / scales.y).ravel()
    effects = np.sqrt(seen[:, n:].power(2).sum(axis=0) / len(times))
    sizes = np.r_[scales.x, 1 / np.where(effects > 0, effects, 1)]
    seen = seen @ sparse.diags(sizes)
    normal = sparse.csc_array(seen.T @ seen + len(times) * RIDGE**2 * sparse.eye(n + nb))
    z = sizes * spsolve(normal, seen.T @ wanted)

    moved = v + biases.point @ z[n:]
    moved[:n] += z[:n]
    change[system.x], change[system.b] = (
        (model.with_delay_lines(moved) - model.with_delay_lines(v))[system.x],
        z[n:],
    )
    return change
