"""The sensors' dead times. Each CV has a line of its past values, which are states of the filter."""

import math
from typing import NamedTuple

import numpy as np

from controller_service.models.model import Array


class DelayLines(NamedTuple):
    """`sensors` and `sources` refer to the present CVs stacked on all the past values."""

    sensors: Array  # a row per CV: what its sensor reads, by interpolation
    sources: Array  # for each past value, where it was one sample earlier
    cvs: Array  # and whose it is


def delay_lines(delays: list[float]) -> DelayLines:
    """`delays` are in samples, and need not be whole."""
    ny = len(delays)
    sources: list[int] = []
    cvs: list[int] = []
    sensors = np.zeros((ny, ny + sum(math.ceil(delay) for delay in delays)))
    for cv, delay in enumerate(delays):
        first, length = ny + len(sources), math.ceil(delay)
        by_age = [cv, *range(first, first + length)]
        sources += by_age[:-1]
        cvs += [cv] * length
        sensors[cv, by_age[int(delay)]] = 1 - delay % 1
        sensors[cv, by_age[-1]] += delay % 1
    return DelayLines(sensors, np.array(sources, dtype=int), np.array(cvs, dtype=int))
