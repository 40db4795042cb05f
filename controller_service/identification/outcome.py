"""What identification found, in engineering units and in words."""

import math
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from controller_service.config.values import format_duration
from controller_service.identification.draft import Draft, Variable, significant
from controller_service.identification.fitting import Response, Result
from controller_service.identification.fitting.shapes import simulate
from controller_service.identification.record import Record

POOR_MATCH = 30  # per cent
MOST_ADVICE = 3  # inputs


@dataclass(frozen=True)
class Outcome:
    record: Record
    mvs: list[str]  # the record's other inputs are DVs
    results: dict[str, Result]  # by CV
    time_unit: str

    @cached_property
    def draft(self) -> Draft:
        record, variables = self.record, {}
        for name, values in (record.inputs | record.outputs).items():
            low, span = float(np.nanmin(values)), float(np.nanmax(values) - np.nanmin(values))
            kind = "mv" if name in self.mvs else "cv" if name in record.outputs else "dv"
            noise = self.results[name].noise if kind == "cv" else 0.0
            variables[name] = Variable(
                kind,
                record.units.get(name, ""),
                self._rest(name) if kind == "cv" else float(values.mean()),
                low,
                span or abs(low) / 10 or 1.0,
                "the range in the data" if span else "a guess",
                noise if noise > 1e-4 * span else 0.0,
            )
        assumed = any(note.startswith("ASSUMED") and "--time-unit" in note for note in record.notes)
        source = "the unit of the data's times was assumed" if assumed else "taken from the data"
        responses = {cv: result.responses for cv, result in self.results.items()}
        return Draft(record.step, source, self.time_unit, variables, responses)

    def _rest(self, cv: str) -> float:
        """Where the CV would settle with the inputs at their means."""
        error = self.record.outputs[cv].copy()
        for name, response in self.results[cv].responses.items():
            if response.shape and not response.integrating:
                u = self.record.inputs[name]
                for s in self.record.stretches:
                    error[s] -= simulate(response.shape, u[s] - u[s][0]) + response.gain * (
                        u[s][0] - u.mean()
                    )
        return float(np.nanmean(error))

    def typical_move(self, name: str) -> float:
        """The size of an input's steps, or its standard deviation if it wanders."""
        u = self.record.inputs[name]
        moves = np.abs(np.concatenate([np.diff(u[s]) for s in self.record.stretches]))
        return significant(max(float(np.median(moves[moves >= moves.max() / 4])), float(u.std())), 2)

    def table(self) -> list[list[str]]:
        """A heading, then a row per response."""
        rows = [["CV", "Input", "Gain", "95 % interval", f"Dynamics ({self.time_unit})", "Verdict"]]
        for cv, result in self.results.items():
            for name, response in result.responses.items():
                gain, verdict = self.draft.keys(response).get("gain", 0), verdict_on(response)
                interval = "" if verdict == "given" else self.draft.interval(response)
                rows.append([cv, name, f"{gain:g}", interval, self.draft.dynamics(response), verdict])
        return rows

    def score(self, cv: str) -> str:
        result, unit = self.results[cv], self.record.units.get(cv, "")
        fitted, later = result.fitted, result.validated
        match = f"{later.match:.0f} %" if self._moved_late(result) else "no input moved there"
        return (
            f"{cv}: error {fitted.error:.3g} {unit}".rstrip() + f" (match {fitted.match:.0f} %); "
            f"on the last third, from a fit without it, {later.error:.3g} ({match})."
        )

    def _moved_late(self, result: Result) -> bool:
        late = np.isfinite(result.validated.values)
        return any(np.ptp(values[late]) for values in self.record.inputs.values())

    def warnings(self) -> list[str]:
        doubted, lines = defaultdict(list), []
        for cv, result in self.results.items():
            for name, response in result.responses.items():
                if response.doubt:
                    doubted[name, response.doubt].append(cv)
            if result.under_feedback:
                lines.append(
                    f"{_listed(result.under_feedback)} seemed to move in answer to {cv}. Data from a closed "
                    "loop can mislead unless its setpoints were stepped, as `plantmpc steptest --http` does."
                )
            if self._moved_late(result) and result.validated.match < POOR_MATCH:
                lines.append(f"{cv} is poorly predicted on data that were not fitted; look at its fit.")
        return [
            f"The data cannot fix the gain from {name} to {_listed(cvs)}: {doubt}."
            for (name, doubt), cvs in doubted.items()
        ] + lines

    def next_steps(self) -> list[str]:
        """For the MVs whose doubtful gains could move their CVs most."""
        stakes = {name: sum(self._stake(cv, name) for cv in self.results) for name in self.mvs}
        ranked = sorted((name for name in stakes if stakes[name]), key=lambda name: -stakes[name])
        return [self._advice(name) for name in ranked[:MOST_ADVICE]]

    def _stake(self, cv: str, name: str) -> float:
        response = self.results[cv].responses[name]
        width = response.interval[1] - response.interval[0]
        if not response.doubt or math.isinf(width) or response.integrating:
            return float(bool(response.doubt))
        return float(np.clip(width * self.typical_move(name) / self.draft.variables[cv].span, 0.01, 1))

    def _advice(self, name: str) -> str:
        doubted = {
            cv: each.responses[name] for cv, each in self.results.items() if each.responses[name].doubt
        }
        shapes = [r.shape for cv in doubted for r in self.results[cv].responses.values() if r.shape]
        u, size = self.record.inputs[name], self.typical_move(name)
        steps = np.count_nonzero(np.diff(u > u.mean()))
        # An interval narrows as the root of the sum of the squared steps. These are twice as large.
        excess = float(np.median([min(response.excess, 10) for response in doubted.values()]))
        bounded = all(math.isfinite(response.excess) for response in doubted.values())
        count = int(np.clip(steps * ((1.3 * excess) ** 2 - 1) / 4, 4, 20)) if bounded else 6
        text = f"Step {name} alone {count} times"
        if size:
            text += f", by {2 * size:g} if the plant allows"
        if shapes:
            hold = 1.5 * float(np.percentile([max(shape.settling, 10) for shape in shapes], 75))
            text += f", and hold each step for {format_duration(hold * self.record.step, 2)}"
        return f"{text}. That is for {_listed(list(doubted))}."


def verdict_on(response: Response) -> str:
    if response.doubt:
        return "NOT KNOWN"
    return "known" if response.shape else "no response" if response.curve else "given"


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
