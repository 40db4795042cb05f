"""Step tests under control, where costs and limits hold the MVs: which gains come back, and whether a limit is crossed.

python -m benchmarks.under_control
"""

import numpy as np

from controller_service import Controller
from plant_simulators.registry import make_plant
from tests.identification.units import Unit, limits_only
from tests.runs import EXAMPLES


def units():
    fractionator = Controller.from_file(EXAMPLES / "fractionator" / "controller.toml")
    yield "The fractionator", Unit(fractionator, plant=make_plant("fractionator", noise=1), settle=400), 1
    for name, cost in (("Only limits", 0), ("Limits and costs", 1)):
        for gain in (1, 2):
            yield f"{name}, gains x {gain}", Unit(limits_only(cost), gain, settle=100), gain


def main():
    print(
        "Unit | Gains known | Largest error | Worst excess over a limit: before | during | Cycles beyond | Back-offs"
    )
    for name, unit, factor in units():
        start, test, config = len(unit.cycles), unit.test(), unit.controller.config
        unit.run(test)
        errors = [
            abs(response.gain / (factor * config.model.response[cv][mv].gain) - 1)
            for cv in config.cv
            for mv, response in unit.identify(cv, start).items()
            if not response.doubt
        ]
        before, during = np.split(unit.excesses(), [start])
        print(
            f"{name} | {len(errors)} of {len(config.cv) * len(config.mv)} | {max(errors, default=np.nan):.1%} | "
            f"{before[start // 2 :].max():+.4f} | {during.max():+.4f} | {np.sum(during > 0)} of {len(during)} | "
            f"{len(unit.news)} {test.failure}",
            flush=True,
        )


if __name__ == "__main__":
    main()
