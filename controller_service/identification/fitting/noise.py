"""What a CV does by itself: white noise, coloured noise and drift.

Plain least squares takes every sample as fresh evidence, so drift becomes gain and intervals come out far
too narrow. Here the simulation error is weighted by the inverse of its own covariance. The variance of the
error's change over h samples is, in units of the white noise's variance,

    2 + long h + (short - long) time (1 - exp(-h / time))

It wanders at one rate over short times and at another over long ones. short > long is coloured noise on top
of a random walk; short < long is a smooth drift, such as a level sees.
"""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cholesky_banded
from scipy.linalg.lapack import dtbtrs
from scipy.optimize import minimize

from controller_service.identification.record import Array


@dataclass(frozen=True)
class Noise:
    short: float = 0.02
    long: float = 0.02
    time: float = 10.0


class Whitener:
    """Turns readings into independent errors of equal size, exactly, whatever the gaps, in linear time.

    It works on changes between readings, so the level of each stretch needs no fitting.
    """

    def __init__(self, noise: Noise, rows: NDArray[np.intp], stretch: NDArray[np.intp]) -> None:
        self.noise = noise
        pairs = np.flatnonzero(stretch[1:] == stretch[:-1])
        self._from, self._to = rows[pairs], rows[pairs + 1]
        joined = np.r_[False, np.diff(pairs) == 1]
        h = self._to - self._from
        colour = (noise.short - noise.long) * noise.time / 2
        fade = -np.expm1(-h / noise.time)
        earlier = np.roll(fade, 1)
        # The changes d have variance c0 and covariance c1 with the change before.
        c0 = 2 + noise.long * h + 2 * colour * fade
        c1 = joined * (-1 - colour * fade * earlier)
        # z[k] = d[k] - a[k] d[k-1] cancels the coloured tail, which leaves a covariance with two bands.
        a = self._a = joined * fade * (1 - earlier) / earlier
        two_back = a * np.roll(joined, 1)
        bands = [
            c0 - 2 * a * c1 + a * a * np.roll(c0, 1),
            np.roll(c1 - a * np.roll(c0, 1) - two_back * np.roll(a, 1), -1),
            np.roll(two_back, -2),
        ]
        factor = cholesky_banded(np.array(bands), lower=True, check_finite=False)
        # With a determinant of 1, sums of squares compare between noise models.
        self._factor = np.asfortranarray(factor / math.exp(np.log(factor[0]).mean()))

    def __call__(self, columns: Array) -> Array:
        z = columns[self._to] - columns[self._from]
        z[1:] -= self._a[1:, None] * z[:-1]
        white: Array = dtbtrs(self._factor, z, uplo="L")[0] if z.size else z
        return white


def deviance(white: Array, floor: float) -> float:
    """-2 log of the restricted likelihood. The last column is the error; the others were fitted to it.

    Unlike the plain likelihood, it allows for the drift that the fit has already soaked up.
    """
    gram = white.T @ white
    gram[np.diag_indices_from(gram)] *= 1 + 1e-9
    pivots = np.diag(np.linalg.cholesky(gram + 1e-30 * np.eye(len(gram)))) ** 2
    freedom = max(len(white) - len(gram) + 1, 1)
    return float(freedom * math.log(pivots[-1] / freedom + floor) + np.log(pivots[:-1]).sum())


def estimate(
    columns: Array,
    rows: NDArray[np.intp],
    stretch: NDArray[np.intp],
    floor: float,
    start: Noise,
    smooth: bool,
) -> Noise:
    """The most likely noise behind the last column, given that the others were fitted to it.

    Smooth drift could mimic any slow response, so it is considered only on request.
    """
    n = len(columns)

    def unpack(x: Array) -> Noise:
        short, ratio, time = np.exp(x)
        return Noise(short, short * ratio, time)

    def cost(x: Array) -> float:
        return deviance(Whitener(unpack(x), rows, stretch)(columns), floor)

    low, high = np.log([0.1 / n**2, 1e-4, 0.5]), np.log([1e3, 1e5 if smooth else 1, n])
    guesses = list(product((0.01, 1), (0.02, 10), (4, n / 10)))
    guesses.append((start.short, start.long / start.short, start.time))
    first = min((np.clip(np.log(guess), low, high) for guess in guesses), key=cost)
    options = {"ftol": 0.01 / max(abs(cost(first)), 1), "eps": 1e-4, "maxfun": 120}
    best = minimize(cost, first, method="L-BFGS-B", bounds=np.c_[low, high], options=options)
    return unpack(best.x)
