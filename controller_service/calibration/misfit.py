"""How far the plant's responses differ from the equations', and what that may have done to the parameters.

Each response of the model may be wrong by a few terms: itself, and itself through three lags. Their factors are taken
as random, with one standard deviation, the misfit. The fit has absorbed some combinations of them, which is what bends
the parameters. The others are still in the innovations, and give the misfit by restricted maximum likelihood.
"""

from typing import NamedTuple

import numpy as np
from scipy.signal import fftconvolve, lfilter

from controller_service.calibration.data import Data
from controller_service.calibration.likelihood import Point, Prior, information
from controller_service.models.dynamics import Dynamics
from controller_service.models.model import Array

LAGS = (0.3, 1.5, 6.0)  # times the model's slowest
SIZES = np.r_[0, np.geomspace(0.001, 1, 100)]  # the misfits that are tried
SHOWN = 2.7  # the gain in log likelihood that right equations reach in 1 % of records
HIDDEN = (
    2  # real errors gather in a few terms, which the fit hides best: so many times the misfit is allowed for
)


class Misfit(NamedTuple):
    size: float  # as a share of the responses; 0 unless the data show it
    covariance: Array  # what it adds to that of the unknowns


def error_terms(data: Data, dynamics: Dynamics) -> Array:
    """What each term adds to the readings, indexed [cycle, CV, term]."""
    inputs = np.hstack((data.u, data.d)) / dynamics.input_spans
    moves = np.diff(inputs, axis=0, prepend=inputs[:1]) * (data.age > 0)[:, None]
    settling = 0 if dynamics.unstable else round(4 * dynamics.slowest_lag)
    steps = dynamics.step_responses(
        min(dynamics.tangent.longest_delay + dynamics.window + settling, len(data))
    )
    pulses = np.diff(steps, axis=0, prepend=0) * dynamics.scales.y[:, None]
    poles = [0, *np.exp(-1 / (np.array(LAGS) * dynamics.slowest_lag))]
    pairs = np.argwhere(dynamics.reaches & moves.any(axis=0))
    terms = np.zeros((*data.y.shape, len(pairs), len(poles)))
    for n, (cv, source) in enumerate(pairs):
        effect = fftconvolve(moves[:, source], pulses[:, cv, source])[: len(data)].cumsum()
        for m, pole in enumerate(poles):
            terms[:, cv, n, m] = lfilter([1 - pole], [1, -pole], effect)
    return terms.reshape(*data.y.shape, len(pairs) * len(poles))


def find_misfit(point: Point, prior: Prior, effects: Array) -> Misfit:
    """`effects` are those of the error terms on the whitened innovations, indexed [reading, term]."""
    overlap = point.J[:, 0].T @ effects
    bends = np.linalg.solve(information(point, prior), overlap)  # of the unknowns, by each term
    slope = np.einsum("kij,ki->j", point.J, point.residual) + prior.weight**2 * (point.x - prior.mean)
    # What the unknowns cannot absorb: in independent directions, how well each shows and how much was seen of it.
    visible, directions = np.linalg.eigh(effects.T @ effects - overlap.T @ bends)
    seen = directions.T @ (effects.T @ point.residual[:, 0] - bends.T @ slope)
    variances = SIZES[:, None] ** 2
    ratios = variances * np.maximum(visible, 0)
    gains = np.sum(variances * seen**2 / (1 + ratios) - np.log1p(ratios), axis=1) / 2
    size = float(SIZES[gains.argmax()]) if gains.max() > SHOWN else 0.0
    return Misfit(size, (HIDDEN * size) ** 2 * bends @ bends.T)
