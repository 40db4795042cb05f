"""A paper machine's wet end, harder than its controller's model. The parameters are ours, not the mill's."""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
from pydantic import Field

from plant_simulators.options import Options
from plant_simulators.pm6_balances import Stock, WetEnd
from plant_simulators.process import Description, Pi, Variable

MILL = WetEnd(
    headbox_flow=1743,
    half_dose=2.2,
    fibre_retention=(0.57, 0.22),
    filler_retention=(0.165, 0.37),
    reject_share=0.27,
    wire_dryness=0.19,
    reject_tank=85000,
    white_water_tank=165000,
    deculator=54000,
)
STEP = 15.0  # of the integration, s: two to a sample
SCANNER_STEPS = 3  # transport and scanning
ACTUATOR_LAGS = (15.0, 20.0, 10.0)  # s
START_UP = (0.9, 0.5, 0.7)  # of the nominal grade's flows
NOISE = {
    "basis_weight": 0.15,
    "ash": 0.15,
    "tray_consistency": 0.003,
    "stock_consistency": 0.005,
    "stock_filler": 0.003,
    "moisture": 0.03,
}
# Standard deviation and correlation time (s) of each drift.
DRIFTS = {
    "consistency_error": (0.035, 3600),
    "filler_error": (0.03, 3600),
    "aid_efficiency": (0.10, 3600),
    "brightener": (0.03, 300),
}
MOST_DRIFT = 5  # times these; beyond it the stock could run out of fibre
FALSE_ASH, FALSE_ASH_LAG = 2.0, 200.0  # points after a break; s
FALSE_TRAY, BRIGHTENER_LAG = 0.08, 300.0  # points with brightener; s

DESCRIPTION = Description(
    "pm6",
    sample_time=2 * STEP,
    mvs=(
        Variable("thick_stock", 325.36, "kg/s", "Thick stock flow", (150, 450), (250, 400), "FC1"),
        Variable("filler", 1.7255, "kg/s", "Filler flow", (0, 5), (0, 4), "FC2"),
        Variable("retention_aid", 3.3455, "g/s", "Retention aid flow", (0, 10), (0.5, 8), "FC3"),
    ),
    cvs=(
        Variable("basis_weight", 56.0, "g/m2", "Basis weight at the reel", (0, 100), (40, 70), "QI1"),
        Variable("ash", 30.0, "%", "Paper ash at the reel", (0, 50), (20, 38), "QI2"),
        Variable("tray_consistency", 0.63, "%", "Consistency in the wire tray", (0, 2), (0.4, 0.9), "CI3"),
    ),
    dvs=(
        Variable("stock_consistency", 3.5, "%", "Total consistency of the thick stock", (2.5, 5), tag="CI4"),
        Variable("stock_filler", 0.92, "%", "Filler consistency of the thick stock", (0, 1.5), tag="CI5"),
        Variable("speed", 1500.0, "m/min", "Machine speed", (1000, 1800), tag="SI6"),
        Variable("moisture", 5.0, "%", "Paper moisture at the reel", (0, 15), tag="MI7"),
    ),
    flags=(Variable("sheet_break", False, "", "The sheet is broken", tag="PM.SheetBreak"),),
    knobs=(
        Variable("brightener", False, "", "A brightening filler, which misleads the tray sensor"),
        Variable("consistency_error", 0.0, "%", "True thick stock consistency less its signal", (-0.5, 0.5)),
        Variable("filler_error", 0.0, "%", "True thick stock filler less its signal", (-0.3, 0.3)),
        Variable("aid_efficiency", 1.0, "", "Strength of the retention aid", (0, 3)),
    ),
    # SIMC on this mill's own step responses; docs/plants.md has the figures.
    baseline=(
        Pi("thick_stock", "basis_weight", 5.2, 87, frozen_by="sheet_break"),
        Pi("filler", "ash", 0.32, 228, frozen_by="sheet_break"),
        Pi("retention_aid", "tray_consistency", -13.7, 90),
    ),
)


class Pm6Options(Options):
    start: Literal["on-grade", "start-up"] = Field("on-grade", description='"on-grade" or "start-up"')
    drift: float | None = Field(None, ge=0, le=MOST_DRIFT, description=f"a factor from 0 to {MOST_DRIFT}")


class Pm6:
    def __init__(self, seed: int, noise: float, options: Pm6Options) -> None:
        flows = MILL.flows_for([cv.nominal for cv in DESCRIPTION.cvs], Stock())
        if options.start == "start-up":
            flows = [share * flow for share, flow in zip(START_UP, flows, strict=True)]
        mvs = tuple(replace(mv, nominal=flow) for mv, flow in zip(DESCRIPTION.mvs, flows, strict=True))
        self.description = replace(DESCRIPTION, mvs=mvs)
        self._given = {v.name: v.nominal for v in DESCRIPTION.dvs + DESCRIPTION.flags + DESCRIPTION.knobs}
        self._flows, self._state = flows, MILL.rest(flows, Stock())
        self._random = np.random.default_rng(seed)
        self._noise_factor = noise
        self._drift_factor = min(noise, MOST_DRIFT) if options.drift is None else options.drift
        self._drift = dict.fromkeys(DRIFTS, 0.0)
        self._draw_noise()
        self._sheet = deque([self._outputs()] * (SCANNER_STEPS + 1), maxlen=SCANNER_STEPS + 1)
        self._frozen: dict[str, float] = {}
        self._false_ash = self._brightness = 0.0

    def advance(self, mvs: Mapping[str, float]) -> None:
        # No pump runs backwards or beyond its size, whatever offset is added to it.
        wanted = [min(max(mvs[mv.name], 0), mv.range[1]) for mv in DESCRIPTION.mvs]
        for _ in range(2):
            self._integrate(wanted)
            self._sheet.append(self._outputs())
        period = DESCRIPTION.sample_time
        self._false_ash *= math.exp(-period / FALSE_ASH_LAG)
        self._brightness += (self._given["brightener"] - self._brightness) * -math.expm1(
            -period / BRIGHTENER_LAG
        )
        for name, (deviation, time) in DRIFTS.items():
            kept = math.exp(-period / time)
            kick = self._random.normal(0, self._drift_factor * deviation * math.sqrt(1 - kept**2))
            self._drift[name] = kept * self._drift[name] + kick
        self._draw_noise()

    def measurements(self) -> dict[str, float]:
        weight, ash, _ = self._sheet[0]
        false_tray = self._brightness * (FALSE_TRAY + self._drift["brightener"])
        shown = {v.name: self._given[v.name] for v in DESCRIPTION.dvs + DESCRIPTION.flags}
        shown |= {
            "basis_weight": weight,
            "ash": ash + self._false_ash,
            "tray_consistency": self._outputs()[2] + false_tray,
        }
        return shown | {name: shown[name] + noise for name, noise in self._noise.items()} | self._frozen

    def true_values(self) -> dict[str, float]:
        stock = self._stock()
        values = [
            *self._outputs(),
            100 * stock.consistency,
            100 * stock.filler,
            stock.speed,
            100 * stock.moisture,
        ]
        return {v.name: value for v, value in zip(DESCRIPTION.cvs + DESCRIPTION.dvs, values, strict=True)}

    def set(self, name: str, value: float) -> None:
        if name == "sheet_break" and value:
            shown = self.measurements()
            self._frozen = {cv: shown[cv] for cv in ("basis_weight", "ash")}
        elif name == "sheet_break" and self._frozen:
            self._frozen, self._false_ash = {}, FALSE_ASH
        self._given[name] = value

    def _stock(self) -> Stock:
        # The stock preparation holds the two signals steady, so their errors end up in the stock itself.
        given, drift = self._given, self._drift
        return Stock(
            (given["stock_consistency"] + given["consistency_error"] + drift["consistency_error"]) / 100,
            max(given["stock_filler"] + given["filler_error"] + drift["filler_error"], 0) / 100,
            given["speed"],
            given["moisture"] / 100,
            given["aid_efficiency"] * math.exp(drift["aid_efficiency"]),
        )

    def _outputs(self) -> list[float]:
        return MILL.balances(self._state, self._flows, self._stock())[1]

    def _draw_noise(self) -> None:
        self._noise = {
            name: self._random.normal(0, self._noise_factor * size) for name, size in NOISE.items()
        }

    def _integrate(self, wanted: Sequence[float]) -> None:
        """One Runge-Kutta step of the tanks, with the actuators' lags solved exactly."""
        stock = self._stock()

        def flows(time: float) -> list[float]:
            lags = zip(wanted, self._flows, ACTUATOR_LAGS, strict=True)
            return [end + (start - end) * math.exp(-time / lag) for end, start, lag in lags]

        def rates(time: float, slope: Sequence[float]) -> list[float]:
            state = [x + time * rate for x, rate in zip(self._state, slope, strict=True)]
            return MILL.balances(state, flows(time), stock)[0]

        k1 = rates(0, [0.0] * len(self._state))
        k2 = rates(STEP / 2, k1)
        k3 = rates(STEP / 2, k2)
        k4 = rates(STEP, k3)
        slopes = zip(self._state, k1, k2, k3, k4, strict=True)
        self._state = [x + STEP / 6 * (a + 2 * b + 2 * c + d) for x, a, b, c, d in slopes]
        self._flows = flows(STEP)
