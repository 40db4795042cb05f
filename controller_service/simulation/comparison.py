"""Several controller files, and the DCS's PI, on one scenario with the same noise."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from controller_service.controller import Controller
from controller_service.errors import InputError
from controller_service.reports import trends
from controller_service.reports.page import Page, Sheet
from controller_service.reports.trends import Line, Panel, solid
from controller_service.simulation.loop import Trace, build_dcs, prepare, simulate
from controller_service.simulation.results import SCORES, aims, introduce, plot, troubles
from controller_service.simulation.scenario import load_scenario
from controller_service.simulation.scores import Score, mean, overall_errors, periods, score
from controller_service.simulation.script import blaming

PI = "PI"


@dataclass
class Entrant:
    first: Trace  # with the first seed
    scores: dict[str, list[Score]] = field(default_factory=dict)  # by period, then by seed
    troubles: list[str] = field(default_factory=list)  # the first of each run that had one


class Comparison:
    """The first file lends its model to the plant, if the scenario names none, and its tolerances to the scores.

    Everything is checked here; `run` then fills `entrants`.
    """

    def __init__(
        self,
        files: Sequence[Path],
        scenario: Path,
        *,
        seed: int | None = None,
        seeds: int = 1,
        pi: bool = True,
    ) -> None:
        self.scenario = load_scenario(scenario)
        self._configs = {
            label: Controller.from_file(file).config
            for label, file in zip(_labels(files), files, strict=True)
        }
        self._judge = first = next(iter(self._configs.values()))
        start = self.scenario.plant.seed if seed is None else seed
        self._seeds = range(start, start + seeds)
        with blaming(str(scenario)):
            dcs = build_dcs(self.scenario, first)
        scripts = []
        for file, config in zip(files, self._configs.values(), strict=True):
            with blaming(f"{scenario} (with {file})" if len(files) > 1 else str(scenario)):
                scripts.append(prepare(self.scenario, config, dcs))
            ours, theirs = scripts[0].setpoints, scripts[-1].setpoints
            for name in (*first.cv, *config.cv):
                shared = name in config.cv and name in first.cv
                if not (shared and np.array_equal(ours.get(name, ()), theirs.get(name, ()))):
                    raise InputError(
                        f"{file}: cv.{name}: is not asked the same as in {files[0]}; give all the files the same "
                        "CVs, setpoints and grades"
                    )
        self._lacks_pi = pi and not dcs.description.baseline
        if pi and dcs.description.baseline:
            self._configs[PI] = first
        self.samples = scripts[0].samples * len(self._configs) * seeds
        self.entrants: dict[str, Entrant] = {}

    def run(self, tick: Callable[[], object] = lambda: None) -> None:
        scenario, judge = self.scenario, None
        for label, config in self._configs.items():
            for seed in self._seeds:
                dcs = build_dcs(scenario, self._judge, seed)
                trace = simulate(scenario, config, dcs, None if label == PI else Controller(config), tick)
                entrant, judge = self.entrants.setdefault(label, Entrant(trace)), judge or trace
                for name, period in periods(scenario).items():
                    entrant.scores.setdefault(name, []).append(score(trace, scenario, period, judge))
                entrant.troubles += troubles(trace)[:1]

    def means(self, period: str) -> dict[str, Score]:
        return {label: mean(entrant.scores[period]) for label, entrant in self.entrants.items()}

    def summarise(self, sheet: Sheet) -> None:
        introduce(sheet, self.scenario)
        runs = len(self._seeds)
        if runs > 1:
            sheet.text(f"Each score is the mean over seeds {self._seeds[0]} to {self._seeds[-1]}.")
        if self._lacks_pi:
            sheet.text("This plant has no PI loops to compare with; [pi.MV] tables in the scenario add some.")
        for label, entrant in self.entrants.items():
            if entrant.troubles:
                count = f" in {len(entrant.troubles)} of {runs} runs" * (runs > 1)
                sheet.warning(
                    f"{label} lost control{count}, so its scores are not its own. {entrant.troubles[0]}"
                )
        for period in periods(self.scenario):
            means = self.means(period)
            for name, cv in self._judge.cv.items():
                scores = [found.cvs[name] for found in means.values()]
                sheet.heading(f"{trends.title(name, cv.unit)} over {period}")
                rows = zip(means, scores, overall_errors(scores).tolist(), strict=True)
                sheet.table(("Controller", *SCORES, "OIE"), [(label, *s, oie) for label, s, oie in rows])
            sheet.heading(f"MV travel over {period}")
            mvs = self._mvs()
            sheet.table(
                ("MV", *means),
                [(mvs[name], *(found.travel.get(name) for found in means.values())) for name in mvs],
            )

    def report(self) -> Page:
        page = Page(f"Comparison on {self.scenario.plant.name or self._judge.name}")
        self.summarise(page)
        traces = {label: entrant.first for label, entrant in self.entrants.items()}
        first, panels = next(iter(traces.values())), []
        cvs = {name: trends.title(name, cv.unit) for name, cv in self._judge.cv.items()}
        for name, title in (cvs | self._mvs()).items():
            lines = [
                Line(label, trace.true[name], solid(index, steps=name not in cvs))
                for index, (label, trace) in enumerate(traces.items())
                if name in trace.true
            ]
            panels.append(Panel(title, lines + (aims(first, name) if name in cvs else [])))
        plot(page, self.scenario, first.time, panels, f"True values, with seed {self._seeds[0]}. ")
        return page

    def _mvs(self) -> dict[str, str]:
        return {
            n: trends.title(n, mv.unit) for config in self._configs.values() for n, mv in config.mv.items()
        }


def _labels(files: Sequence[Path]) -> list[str]:
    """The files' stems, or their paths where the stems do not tell them apart."""
    stems = [file.stem for file in files]
    labels = stems if len({*stems, PI}) > len(files) else [str(file) for file in files]
    if len({*labels, PI}) <= len(files):
        raise InputError(f"a controller file is given twice, or is called {PI}; give each once")
    return labels
