"""The studies of the three papers: prints the tables of docs/papers.md and redraws its plots.

python -m benchmarks.papers [reactor] [wood-berry] [pm6]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from controller_service.reports.trends import COLOURS, title
from controller_service.simulation.comparison import PI, Comparison
from controller_service.simulation.scores import WHOLE, overall_errors

ROOT = Path(__file__).parent.parent
EXAMPLES = ROOT / "plant_simulators" / "examples"
PM6_SEEDS, REACTOR_SEEDS = 10, 20


def compare(folder: str, files: str, scenario: str, seeds: int = 1) -> Comparison:
    place = EXAMPLES / folder
    study = Comparison(
        [place / f"{name}.toml" for name in files.split()], place / f"{scenario}.toml", seeds=seeds
    )
    study.run()
    return study


def table(heading: str, header: list[str], rows: list[list[str]]) -> None:
    lines = [f"| {' | '.join(row)} |" for row in (header, *rows)]
    print(f"\n{heading}\n", lines[0], "|---" * len(header) + "|", *lines[1:], sep="\n", flush=True)


def plot(
    name: str, study: Comparison, variables: list[str], minutes: tuple[float, float] = (0, np.inf)
) -> None:
    figure, axes = plt.subplots(
        len(variables), sharex=True, figsize=(8, 0.6 + 1.8 * len(variables)), layout="constrained"
    )
    first = next(iter(study.entrants.values())).first
    time = first.time / 60
    rows = (minutes[0] <= time) & (time <= minutes[1])
    for axis, variable in zip(axes, variables, strict=True):
        for (label, entrant), colour in zip(study.entrants.items(), COLOURS, strict=False):
            style = {"color": colour, "lw": 1.2, "ls": ":" if label == "nlp" else "-"}
            axis.plot(time[rows], entrant.first.true[variable][rows], label=label, **style)
        if variable in first.script.setpoints:
            axis.step(
                time[rows],
                first.script.setpoints[variable][rows],
                "k--",
                lw=0.8,
                where="post",
                label="setpoint",
            )
        axis.set_title(title(variable, first.config.variables[variable].unit), loc="left", fontsize=10)
    axes[-1].set_xlabel("Time (min)")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=7, frameon=False)
    folder = ROOT / "docs" / "images"
    folder.mkdir(exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=90)


def reactor() -> None:
    def sums(study: Comparison, label: str) -> np.ndarray:
        scores = study.entrants[label].scores[WHOLE] if label in study.entrants else []
        return np.array([score.cvs["molecular_weight"].ise / 1.8e9 for score in scores])

    one = compare("reactor", "linear npl nplpt nlp", "case1")
    two = compare("reactor/case2", "npl nplpt nlp", "case2", REACTOR_SEEDS)
    rows = []
    for label in one.entrants:
        noisy = sums(two, label)
        spread = f"{noisy.mean():.4f} ({noisy.min():.2f} to {noisy.max():.2f})" if len(noisy) else ""
        rows.append([label, f"{sums(one, label)[0]:.4f}", spread])
    table("Reactor: sum of squared errors, 1e9", ["", "Case I", "Case II: mean (range)"], rows)
    plot("papers-reactor", one, ["molecular_weight", "initiator"])


def wood_berry() -> None:
    def errors(study: Comparison, period: str) -> list[list[str]]:
        rows = []
        for label, score in study.means(period).items():
            iae = ", ".join(f"{cv.iae:.4g}" for cv in score.cvs.values())
            rows.append([label, "diverges" if study.entrants[label].first.stopped else iae])
        return rows

    easy = compare("wood-berry/tuan", "mpc1 mpc2 mpc3 untuned cautious ../controller", "no-delays")
    for period in ("tracking", "rejection"):
        table(f"Wood-Berry without dead times, {period}", ["", "IAE: top, bottom"], errors(easy, period))
        three = list(easy.means(period).values())[:3]
        oie = np.array([overall_errors([score.cvs[cv] for score in three]) for cv in ("top", "bottom")]).T
        print(
            "\nOIE among MPC1, MPC2 and MPC3:", "; ".join(f"{top:.3f}, {bottom:.3f}" for top, bottom in oie)
        )
    del easy.entrants["untuned"]  # it cycles, and would hide the others
    plot("papers-wood-berry", easy, ["top", "bottom"], (0, 800))
    for files in (
        "mpc1 mpc1-filtered mpc2 mpc3 untuned cautious ../controller",
        "gentle/mpc1 gentle/mpc2 gentle/mpc3",
    ):
        full = compare("wood-berry/tuan", files, "full")
        table(f"Wood-Berry with dead times: {files}", ["", "IAE: top, bottom"], errors(full, WHOLE))


def pm6() -> None:
    deviations, travel, off_spec = [], [], []
    for scenario in ("steady", "grade-change", "break", "start-up", "bad-tray", "masked-tray"):
        study = compare("pm6/study", "../controller mill untuned", scenario, PM6_SEEDS)
        means = study.means(next(iter(study.entrants[PI].scores)))
        pi = means[PI]
        if scenario in ("steady", "bad-tray", "masked-tray"):
            deviations += [
                [
                    f"{scenario}: {name}",
                    *(against(s.cvs[name].deviation, cv.deviation) for s in means.values()),
                ]
                for name, cv in pi.cvs.items()
            ]
        if scenario == "steady":
            travel += [
                [mv, *(against(s.travel[mv], total) for s in means.values())]
                for mv, total in pi.travel.items()
            ]
        off_spec += [
            [
                f"{scenario}: {name}",
                *(against(s.cvs[name].off_spec, pi.cvs[name].off_spec) for s in means.values()),
            ]
            for name in ("basis_weight", "ash")
        ]
        for label, entrant in study.entrants.items():
            for trouble in entrant.troubles:
                print(f"{scenario}, {label}: {trouble}")
        if scenario in ("grade-change", "break"):
            plot(f"papers-pm6-{scenario}", study, ["basis_weight", "ash", "tray_consistency", "thick_stock"])
    header = ["", *means]
    table("PM6: standard deviation", header, deviations)
    table("PM6: MV travel in steady running", header, travel)
    table("PM6: minutes off specification", header, off_spec)


def against(value: float, baseline: float) -> str:
    change = f" ({100 * (value / baseline - 1):+.0f} %)" if baseline and value != baseline else ""
    return f"{value:.0f}{change}" if value >= 100 else f"{value:.3g}{change}"


if __name__ == "__main__":
    studies = {"reactor": reactor, "wood-berry": wood_berry, "pm6": pm6}
    if not set(sys.argv[1:]) <= set(studies):
        sys.exit(__doc__)
    plt.switch_backend("agg")
    for chosen in sys.argv[1:] or studies:
        studies[chosen]()
