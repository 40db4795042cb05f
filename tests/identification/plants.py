"""Step tests on made-up plants, simulated with SciPy and sharing nothing with the fit."""

import numpy as np
from scipy import signal

from controller_service.identification.record import Record

KINDS = ("white", "coloured", "drift", "all three", "no white")
FINE = 10  # dead times are whole tenths of a sample


def respond(u, gain, lags=(), delay=0.0, lead=0.0, integrating=False):
    denominator = [1.0, 0.0] if integrating else [1.0]
    for lag in lags:
        denominator = np.convolve(denominator, [lag, 1.0])
    numerator = [gain * lead, gain] if lead else [gain]
    b, a, _ = signal.cont2discrete((numerator, denominator), 1 / FINE)
    held = np.r_[np.zeros(round(delay * FINE)), np.repeat(u, FINE)][: len(u) * FINE]
    return signal.lfilter(b[0], a, held)[::FINE]


def steps(rng, n, hold=30):
    """From rest, up and down by 1 at random times."""
    lengths = rng.integers(hold // 3, 2 * hold, n)[: 3 * n // hold + 3]
    levels = rng.choice([-1.0, 1.0]) * (-1.0) ** np.arange(len(lengths))
    return np.r_[np.zeros(8), np.repeat(levels, lengths)][:n]


def disturbance(rng, n, kind):
    """Noise of one of the KINDS. Sizes suit gains near 1."""
    white, shocks = rng.normal(0, 0.1, n), rng.normal(size=(2, n))
    pole = rng.uniform(0.8, 0.97)
    coloured = signal.lfilter([0.2 * np.sqrt(1 - pole**2)], [1, -pole], shocks[0])
    drift = np.cumsum(shocks[1]) * 0.5 / np.sqrt(n) + np.linspace(0, rng.normal(0, 0.5), n)
    kinds = [white, white + coloured, white + drift, white + coloured + drift, coloured + drift]
    return kinds[KINDS.index(kind)]


def record(inputs, **outputs):
    n = len(next(iter(inputs.values())))
    return Record(1.0, np.arange(float(n)), inputs, outputs)


def random_test(seed, kind, n=500):
    """Two MVs, one CV, one or two lags each. Gives the record and the true gains."""
    rng = np.random.default_rng(seed)
    inputs = {name: steps(rng, n) for name in ("a", "b")}
    gains = {name: rng.choice([-1, 1]) * rng.uniform(0.5, 2) for name in inputs}
    y = 50 + disturbance(rng, n, kind)
    for name, u in inputs.items():
        slow = rng.uniform(4, 25)
        lags = [slow, slow * rng.uniform(0.1, 0.8)][: rng.integers(1, 3)]
        y += respond(u, gains[name], lags, round(rng.uniform(0, 8), 1))
    return record(inputs, y=y), gains
