"""Mass balances of a paper machine's short circulation. Concentrations are fractions; flows are in kg/s."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import fsolve

WIDTH = 8.62  # of the sheet, m


class Stock(NamedTuple):
    """What the wet end is given, apart from its MVs."""

    consistency: float = 0.035
    filler: float = 0.0092
    speed: float = 1500.0  # m/min
    moisture: float = 0.05
    aid_efficiency: float = 1.0


@dataclass(frozen=True)
class WetEnd:
    """The parameters, by default those of the example's controller model.

    The states are filler in the reject tank, filler and fibre in the white-water tank, and fibre in the
    deculator. The flows are thick stock, filler and retention aid (g/s).
    """

    headbox_flow: float = 1660.0  # at 1500 m/min
    half_dose: float = 2.0  # mg/kg of aid that give half its effect
    fibre_retention: tuple[float, float] = (0.60, 0.20)  # without aid, and the most that aid adds
    filler_retention: tuple[float, float] = (0.15, 0.40)
    reject_share: float = 0.25
    wire_dryness: float = 0.18
    reject_tank: float = 75000.0  # kg
    white_water_tank: float = 150000.0
    deculator: float = 60000.0

    def balances(
        self, state: Sequence[float], flows: Sequence[float], stock: Stock
    ) -> tuple[list[float], list[float]]:
        """The states' rates per second; and basis weight (g/m2), ash (%) and tray consistency (%)."""
        reject, white_filler, white_fibre, deculator = state
        thick, added, aid = flows
        headbox = self.headbox_flow * stock.speed / 1500
        dose = 1000 * aid * stock.aid_efficiency / headbox
        effect = dose / (dose + self.half_dose)
        mix = (thick * stock.filler + added + (headbox - thick) * white_filler) / headbox
        headbox_filler = (1 - self.reject_share) * mix + self.reject_share * reject
        fibre = (self.fibre_retention[0] + self.fibre_retention[1] * effect) * headbox * deculator
        filler = (self.filler_retention[0] + self.filler_retention[1] * effect) * headbox * headbox_filler
        tray = headbox - (fibre + filler) / self.wire_dryness
        tray_fibre = (headbox * deculator - fibre) / tray
        tray_filler = (headbox * headbox_filler - filler) / tray
        fresh_fibre = thick * (stock.consistency - stock.filler)
        rates = [
            self.reject_share * headbox * (mix - reject) / self.reject_tank,
            tray * (tray_filler - white_filler) / self.white_water_tank,
            tray * (tray_fibre - white_fibre) / self.white_water_tank,
            (fresh_fibre + (headbox - thick) * white_fibre - headbox * deculator) / self.deculator,
        ]
        sheet = (fibre + filler) / (1 - stock.moisture)
        weight = 60000 * sheet / (WIDTH * stock.speed)
        return rates, [weight, 100 * filler / sheet, 100 * (tray_fibre + tray_filler)]

    def rest(self, flows: Sequence[float], stock: Stock) -> list[float]:
        """The state at which these flows leave the machine."""
        guess = [0.006, 0.004, 0.002, 0.007]
        return list(map(float, fsolve(lambda x: self.balances(x, flows, stock)[0], guess, xtol=1e-11)))

    def flows_for(self, grade: Sequence[float], stock: Stock) -> list[float]:
        """The flows that make this weight, ash and tray consistency at rest."""

        def error(flows: Sequence[float]) -> object:
            return np.divide(self.balances(self.rest(flows, stock), flows, stock)[1], grade) - 1

        return list(map(float, fsolve(error, [325, 1.7, 3.3], xtol=1e-10)))
