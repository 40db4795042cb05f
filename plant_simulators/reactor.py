"""The methyl methacrylate reactor of Doyle, Ogunnaike and Pearson, as Ławryńczuk (2015) steps it."""

import math
from collections.abc import Mapping

import numpy as np

from plant_simulators.options import Options
from plant_simulators.process import Description, Variable

HOURS = 0.03  # the sample time
NOISE = 250.0


class Reactor:
    description = Description(
        "reactor",
        sample_time=108,
        mvs=(Variable("initiator", 0.028328, "m3/h", "Initiator flow", (0, 0.1), (0.003, 0.06), "FC1"),),
        cvs=(
            Variable(
                "molecular_weight",
                20000.0,
                "kg/kmol",
                "Number average molecular weight",
                range=(0, 100000),
                limits=(15000, 45000),
                tag="AI1",
            ),
        ),
    )

    def __init__(self, seed: int, noise: float, options: Options) -> None:
        self._state = (5.3745, 0.22433, 3.1308e-3, 62.616)
        self._random, self._deviation = np.random.default_rng(seed), noise * NOISE
        self._noise = self._random.normal(0, self._deviation)

    def advance(self, mvs: Mapping[str, float]) -> None:
        x1, x2, x3, x4 = self._state
        # An input offset can take the initiator's concentration below zero.
        alpha = x1 * math.sqrt(max(x2, 0))
        self._state = (
            x1 + HOURS * (60 - 10 * x1 - 2.4568 * alpha),
            x2 + HOURS * (80 * mvs["initiator"] - 10.1022 * x2),
            x3 + HOURS * (0.0024121 * alpha + 0.112191 * x2 - 10 * x3),
            x4 + HOURS * (245.978 * alpha - 10 * x4),
        )
        self._noise = self._random.normal(0, self._deviation)

    def measurements(self) -> dict[str, float]:
        return {name: value + self._noise for name, value in self.true_values().items()}

    def true_values(self) -> dict[str, float]:
        _, _, x3, x4 = self._state
        return {"molecular_weight": x4 / x3 if x3 else math.nan}

    def set(self, name: str, value: float) -> None:
        raise ValueError(f"The reactor has no DV, flag or knob {name!r}.")
