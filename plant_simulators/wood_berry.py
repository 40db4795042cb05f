"""Wood and Berry's methanol-water column."""

import math
from typing import Annotated

import numpy as np
from pydantic import Field

from plant_simulators.linear import LinearPlant
from plant_simulators.options import Options
from plant_simulators.process import Description, Pi, Variable

# Gain, lag and dead time from reflux, steam and feed.
RESPONSES = (
    ((12.8, 16.7, 1), (-18.9, 21.0, 3), (3.8, 14.9, 8.1)),
    ((6.6, 10.9, 7), (-19.4, 14.4, 3), (4.9, 13.2, 3.4)),
)
NOISE = (0.02, 0.01)


class WoodBerryOptions(Options):
    input_delays: bool = Field(True, description="true or false")
    feed_delays: list[Annotated[float, Field(ge=0, le=1000)]] = Field(
        [8.1, 3.4],
        min_length=2,
        max_length=2,
        description="two dead times of 0 to 1000 minutes, as in [8, 30]",
    )
    valve_limits: bool = Field(True, description="true or false")


class WoodBerry(LinearPlant):
    def __init__(self, seed: int, noise: float, options: WoodBerryOptions) -> None:
        responses = np.array(RESPONSES)
        responses[:, :2, 2] *= options.input_delays
        responses[:, 2, 2] = options.feed_delays
        flow = (0.0, 4.0) if options.valve_limits else (-math.inf, math.inf)
        description = Description(
            "wood-berry",
            sample_time=60,
            mvs=(
                Variable("reflux", 1.95, "lb/min", "Reflux flow", flow, (1.5, 2.5), "FC1"),
                Variable("steam", 1.71, "lb/min", "Reboiler steam flow", flow, (1.2, 2.2), "FC2"),
            ),
            cvs=(
                Variable("top", 96.25, "%", "Methanol in the top product", (0, 100), (94, 99), "AI1"),
                Variable("bottom", 0.5, "%", "Methanol in the bottom product", (0, 100), (0, 3), "AI2"),
            ),
            dvs=(Variable("feed", 2.45, "lb/min", "Feed flow", (0, 5), tag="FI3"),),
            flags=(
                Variable("analyser_service", False, "", "Top analyser being serviced", tag="AI1.InService"),
            ),
            # Luyben's biggest-log-modulus tuning.
            baseline=(
                Pi("reflux", "top", 0.375, 8.29 * 60, frozen_by="analyser_service"),
                Pi("steam", "bottom", -0.075, 23.6 * 60),
            ),
        )
        super().__init__(description, responses, noise * np.array(NOISE), seed)
        self._held: dict[str, float] = {}

    def measurements(self) -> dict[str, float]:
        return super().measurements() | self._held

    def set(self, name: str, value: float) -> None:
        if name == "analyser_service":
            self._held = {"top": self.measurements()["top"]} if value else {}
        super().set(name, value)
