"""The dynamics of one response, with unit gain and all times in samples."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from controller_service.identification.record import Array

SHORTEST_LAG = 0.1


@dataclass(frozen=True)
class Shape:
    """(lead s + 1) exp(-delay s) / (lag s + 1)..., over s if it integrates. At most two poles."""

    delay: float = 0.0
    lags: tuple[float, ...] = ()
    lead: float | None = None
    integrating: bool = False

    @property
    def instant(self) -> bool:
        """A lead with a single lag shows in the very row of the move. It has no dead time."""
        return self.lead is not None and len(self.lags) + self.integrating == 1

    def simulate(self, u: Array) -> Array:
        """The exact response, from rest, to an input held between samples."""
        lead = self.lead or 0.0
        if self.integrating:
            y = self._pole(u, math.inf)
            return y + (lead - self.lags[0]) * self._pole(u, self.lags[0]) if self.lags else y
        if len(self.lags) == 1:
            share = lead / self.lags[0]
            return share * u + (1 - share) * self._pole(u, self.lags[0])
        a, b = self.lags
        if abs(a - b) < 2e-4 * a:  # partial fractions need distinct poles
            a, b = (a + b) * 0.50005, (a + b) * 0.49995
        share = (a - lead) / (a - b)
        return share * self._pole(u, a) + (1 - share) * self._pole(u, b)

    def _pole(self, u: Array, lag: float) -> Array:
        whole, part = int(self.delay), self.delay % 1
        if math.isinf(lag):
            pole, first, both = 1.0, 1 - part, 1.0
        else:
            pole, first, both = math.exp(-1 / lag), -math.expm1((part - 1) / lag), -math.expm1(-1 / lag)
        y = np.zeros(len(u))
        if whole + 1 < len(u):
            y[whole + 1 :] = lfilter([first, both - first], [1.0, -pole], u[: len(u) - whole - 1])
        return y

    def pack(self) -> list[float]:
        """The parameters, on scales where the fit is nearly linear."""
        lead = [] if self.lead is None else [math.asinh(self.lead)]
        return [self.delay, *map(math.log, self.lags), *lead][self.instant :]

    def unpack(self, x: Array) -> "Shape":
        x = np.r_[0.0, x] if self.instant else x
        lags = tuple(math.exp(value) for value in x[1 : 1 + len(self.lags)])
        return Shape(float(x[0]), lags, None if self.lead is None else math.sinh(x[-1]), self.integrating)

    def bounds(self, longest: float) -> list[tuple[float, float]]:
        """No time may be longer than the data can show."""
        lead = [] if self.lead is None else [(-math.asinh(longest), math.asinh(longest))]
        lags = [(math.log(SHORTEST_LAG), math.log(longest))] * len(self.lags)
        return [(0.0, longest), *lags, *lead][self.instant :]

    def simpler(self) -> list["Shape"]:
        """First guesses with one parameter less."""
        lags = sorted(self.lags, reverse=True)
        if self.lead is not None:
            return [Shape(self.delay + max(-self.lead, 0), self.lags, None, self.integrating)]
        if len(lags) + self.integrating == 2:
            return [Shape(self.delay + lags[-1] / 2, tuple(lags[:-1]), None, self.integrating)]
        return []

    def slower(self, slow: float) -> list["Shape"]:
        """First guesses in which a fast response is only the opening of a far slower one."""
        if self.integrating or max(self.lags) > slow / 4:
            return []
        lags = (slow,) if self.instant else (slow, max(self.lags))
        return [Shape(self.delay, lags, share * slow) for share in (-0.05, 0.2)]

    def richer(self) -> list["Shape"]:
        """First guesses with a second pole, and with a lead: an inverse response, an overshoot, a tail."""
        if self.lead is not None:
            return []
        delay, integrating = self.delay, self.integrating
        guesses = []
        lags = self.lags
        if len(lags) + integrating == 1:
            extra = max(delay / 2, 0.5)
            lags = (*lags, extra)
            guesses.append(Shape(max(delay - extra, 0), lags, None, integrating))
        slow, fast = max(lags), min(lags)
        inverse = max(delay / 3, fast)
        guesses.append(
            Shape(delay / 3, (inverse,) if integrating else (slow, inverse), -inverse, integrating)
        )
        guesses.append(Shape(delay, (3 * slow,) if integrating else (4 * slow, slow), 5 * slow, integrating))
        return guesses
