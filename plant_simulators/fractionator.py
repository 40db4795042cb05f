"""The Shell heavy oil fractionator of Prett and Morari, in scaled deviations."""

from typing import Annotated

import numpy as np
from pydantic import Field

from plant_simulators.linear import LinearPlant
from plant_simulators.options import Options
from plant_simulators.process import Description, Variable

# Gain, lag and dead time from u1, u2, u3, d1 and d2; a row for each of y1 to y7.
RESPONSES = (
    ((4.05, 50, 27), (1.77, 60, 28), (5.88, 50, 27), (1.20, 45, 27), (1.44, 40, 27)),
    ((5.39, 50, 18), (5.72, 60, 14), (6.90, 40, 15), (1.52, 25, 15), (1.83, 20, 15)),
    ((3.66, 9, 2), (1.65, 30, 20), (5.53, 40, 2), (1.16, 11, 0), (1.27, 6, 0)),
    ((5.92, 12, 11), (2.54, 27, 12), (8.10, 20, 2), (1.73, 5, 0), (1.79, 19, 0)),
    ((4.13, 8, 5), (2.38, 19, 7), (6.23, 10, 2), (1.31, 2, 0), (1.26, 22, 0)),
    ((4.06, 13, 8), (4.18, 33, 4), (6.53, 9, 1), (1.19, 19, 0), (1.17, 24, 0)),
    ((4.38, 33, 20), (4.42, 44, 22), (7.20, 19, 0), (1.14, 27, 0), (1.26, 32, 0)),
)
GAIN_UNCERTAINTY = (
    (2.11, 0.39, 0.59, 0.12, 0.16),
    (3.29, 0.57, 0.89, 0.13, 0.13),
    (2.29, 0.35, 0.67, 0.08, 0.08),
    (2.34, 0.24, 0.32, 0.02, 0.04),
    (1.71, 0.93, 0.30, 0.03, 0.02),
    (2.39, 0.35, 0.72, 0.08, 0.01),
    (3.11, 0.73, 1.33, 0.18, 0.18),
)
NOISE = 0.001


def _scaled(name: str, description: str, tag: str, reach: float = 1) -> Variable:
    return Variable(name, 0.0, "scaled", description, (-reach, reach), (-0.5, 0.5), tag)


DESCRIPTION = Description(
    "fractionator",
    sample_time=60,
    mvs=(
        _scaled("top_draw", "Top draw (u1)", "FC1"),
        _scaled("side_draw", "Side draw (u2)", "FC2"),
        _scaled("bottoms_duty", "Bottoms reflux duty (u3)", "QC3"),
    ),
    cvs=(
        _scaled("top_end_point", "Top end point (y1)", "AI1", 10),
        _scaled("side_end_point", "Side end point (y2)", "AI2", 10),
        _scaled("top_temperature", "Top temperature (y3)", "TI3", 10),
        _scaled("upper_temperature", "Upper reflux temperature (y4)", "TI4", 10),
        _scaled("side_temperature", "Side draw temperature (y5)", "TI5", 10),
        _scaled("intermediate_temperature", "Intermediate reflux temperature (y6)", "TI6", 10),
        _scaled("bottoms_temperature", "Bottoms reflux temperature (y7)", "TI7", 10),
    ),
    dvs=(
        _scaled("intermediate_duty", "Intermediate reflux duty (d1)", "QI1"),
        _scaled("upper_duty", "Upper reflux duty (d2)", "QI2"),
    ),
)


class FractionatorOptions(Options):
    uncertainty: list[Annotated[float, Field(ge=-1, le=1)]] = Field(
        [0.0] * 5, min_length=5, max_length=5, description="five numbers from -1 to 1, one for each MV and DV"
    )


class Fractionator(LinearPlant):
    def __init__(self, seed: int, noise: float, options: FractionatorOptions) -> None:
        responses = np.array(RESPONSES)
        responses[:, :, 0] += np.multiply(options.uncertainty, GAIN_UNCERTAINTY)
        super().__init__(DESCRIPTION, responses, np.full(len(responses), noise * NOISE), seed)
