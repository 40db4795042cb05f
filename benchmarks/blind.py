"""PM6 when the sheet returns from a 30 min break in which the speed fell 5 %, by the size of the mill's drifts."""

import numpy as np

from controller_service import Controller
from plant_simulators.dcs import Dcs
from plant_simulators.registry import make_plant
from tests.plants import EXAMPLES

SEEDS = 20


def errors(drift, seed):
    """Of the true basis weight in per cent, and of the true ash in points."""
    controller = Controller.from_file(EXAMPLES / "pm6/controller.toml")
    controller.request("control")
    mill = Dcs(make_plant("pm6", seed=seed, options={"drift": drift}), enabled=True)
    for k in range(120):
        mill.set("sheet_break", k >= 60)
        mill.set("speed", 1425 if k >= 70 else 1500)
        mill.write(controller.step(mill.readings()).writes)
        mill.advance()
    true = mill.true_values()
    return 100 * (true["basis_weight"] / 56 - 1), true["ash"] - 30


def unforeseeable():
    """How much the true CVs change in one sample with the MVs held. No controller can act that soon."""
    mill, values = Dcs(make_plant("pm6"), pi=False), []
    for _ in range(5000):
        mill.advance()
        values.append([mill.true_values()[name] for name in ("basis_weight", "ash", "tray_consistency")])
    return np.diff(values, axis=0).std(axis=0)


if __name__ == "__main__":
    print(f"Drift  Worst weight (%)  Worst ash  Seeds of {SEEDS} within 1 % and 0.5")
    for drift in (0, 0.25, 0.5, 1):
        found = np.abs([errors(drift, seed) for seed in range(SEEDS)])
        weight, ash = found.max(axis=0)
        print(f"{drift:5g}  {weight:16.2f}  {ash:9.2f}  {(found < [1, 0.5]).all(axis=1).sum()}")
    print("Standard deviation of one sample's change in weight, ash and tray:", unforeseeable().round(4))
