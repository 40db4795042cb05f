"""Calibration: whether wrong parameters of PM6 come back, and known noises and drifts of linear plants.

python -m benchmarks.calibration [--seeds 20] [--drawn 6] [--only pm6 | linear]
"""

import argparse
import shutil
import tempfile
import time
from pathlib import Path

import numpy as np
import tomlkit

from controller_service import Controller
from controller_service.calibration.data import read_data
from controller_service.calibration.document import Document
from controller_service.calibration.parameters import choose_parameters
from controller_service.calibration.procedure import calibrate
from controller_service.identification.reading import Hints
from controller_service.simulation import loop, results
from plant_simulators.pm6 import MILL
from tests.calibration.plants import PLANTS, write_csv
from tests.runs import EXAMPLES, scenario

SAMPLES = 2000
TRUE = {
    **{name: value for name, value in vars(MILL).items() if not isinstance(value, tuple)},
    **dict(zip(("fibre_retention", "fibre_aid"), MILL.fibre_retention, strict=True)),
    **dict(zip(("filler_retention", "filler_aid"), MILL.filler_retention, strict=True)),
    "width": 8.62,
}
# Every parameter but half_dose, which the example's filter follows while it runs.
WRONG = [
    {"fibre_retention": 0.8, "filler_aid": 1.2, "white_water_tank": 1.2},
    {"headbox_flow": 1.2, "filler_retention": 0.8, "reject_tank": 0.8},
    {"width": 0.8, "fibre_aid": 1.2, "deculator": 0.8},
    {"fibre_retention": 1.2, "reject_share": 0.8, "wire_dryness": 1.2},
]
EVENTS = [
    {"at": "30 min", "grade": "sc52", "after": "20 min"},
    {"at": "2 h", "grade": "sc45", "after": "20 min"},
    {"at": "3 h", "set": {"sheet_break": True}},
    {"at": "200 min", "set": {"sheet_break": False}},
    {"at": "4 h", "grade": "sc56", "after": "20 min"},
    {"at": "6 h", "grade": "sc60", "after": "20 min"},
]


def calibrated(file, data, names=()):
    document = Document(file, file)
    config = document.original
    return calibrate(document, read_data([data], config, {}, Hints()), choose_parameters(config, names))


def pm6_history(folder, wrong, plant, seed):
    """The example with these parameters wrong, and 8 h under its control."""
    shutil.copy(EXAMPLES / "pm6" / "model.py", folder)
    tables = tomlkit.parse((EXAMPLES / "pm6" / "controller.toml").read_text())
    tables["model"]["parameters"].update({name: value * wrong.get(name, 1) for name, value in TRUE.items()})
    file = folder / "pm6.toml"
    file.write_text(tomlkit.dumps(tables))
    story = scenario(*EVENTS, duration="8 h", plant={"noise": 1, **plant})
    controller = Controller.from_file(file)
    trace = loop.simulate(
        story, controller.config, loop.build_dcs(story, controller.config, seed), controller
    )
    results.write_csv(folder / "pm6.csv", trace)
    return file, folder / "pm6.csv"


def drawn(seed):
    """Three parameters at random, each 20 % high or low."""
    random = np.random.default_rng(seed)
    names = random.choice(sorted(TRUE.keys() - {"half_dose"}), 3, replace=False).tolist()
    return dict(zip(names, random.choice([0.8, 1.2], 3).tolist(), strict=True))


def pm6(folder, count):
    triples = [*enumerate(WRONG), *((seed, drawn(seed)) for seed in range(100, 100 + count))]
    print("Plant | Parameter | In the file | Estimate | 95 % interval | Verdict (all in % off the truth)")
    for name, plant in (("the model's equations", {"parameters": TRUE}), ("the mill", {"name": "pm6"})):
        for seed, wrong in triples:
            file, data = pm6_history(folder, wrong, plant, seed)
            start = time.process_time()
            result = calibrated(file, data, list(wrong))
            for each in result.fit.parameters:
                parameter, values = each.parameter, [each.estimate, each.low, each.high]
                was, estimate, low, high = 100 * (np.r_[parameter.value, values] / TRUE[parameter.name] - 1)
                print(
                    f"{name} | {parameter.name} | {was:+.0f} | {estimate:+.1f} | {low:+.1f} to {high:+.1f} | "
                    f"{each.verdict}"
                )
            print(f"  {time.process_time() - start:.0f} s of CPU; afterwards {validated(result)}", flush=True)


def validated(result):
    passed = [score.white and score.sized for score in result.after.scores.values()]
    return f"{sum(passed)} of {len(passed)} CVs validate. {result.proposal.verdict.fault}"


def linear(folder, seeds):
    print(
        f"Plant | Seeds of {seeds} with every: noise within 15 % | drift within x 1.5 | both | CV validated"
    )
    for name, plant in PLANTS.items():
        file, counts = plant.file(folder), np.zeros(4, int)
        for seed in range(seeds):
            after = calibrated(file, write_csv(folder / "linear.csv", plant.run(SAMPLES, seed))).after
            noises = all(
                abs(after.config.cv[cv].noise_level / n - 1) <= 0.15 for cv, n in plant.noises.items()
            )
            drifts = all(1 / 1.5 <= after.drifts[f"{at} bias"] / d <= 1.5 for at, d in plant.drifts.items())
            counts += [
                noises,
                drifts,
                noises and drifts,
                all(s.white and s.sized for s in after.scores.values()),
            ]
        print(name, *counts, sep=" | ", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--drawn", type=int, default=6, help="further triples of PM6's parameters")
    parser.add_argument("--only", choices=["pm6", "linear"])
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if options.only != "pm6":
            linear(Path(folder), options.seeds)
        if options.only != "linear":
            pm6(Path(folder), options.drawn)


if __name__ == "__main__":
    main()
