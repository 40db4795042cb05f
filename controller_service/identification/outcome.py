"""What identification found, in engineering units and in words."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from controller_service.config.values import SECONDS
from controller_service.identification.fitting import Response, Result
from controller_service.identification.record import Record

POOR_MATCH = 30  # per cent


def significant(value: float, digits: int = 4) -> float:
    return float(f"{value:.{digits}g}")


@dataclass(frozen=True)
class Outcome:
    record: Record
    mvs: list[str]  # the record's other inputs are DVs
    results: dict[str, Result]  # by CV
    time_unit: str

    def element(self, response: Response) -> dict[str, Any]:
        """A response as the controller file spells it; empty if there is none."""
        shape, sample = response.shape, self.record.step / SECONDS[self.time_unit]
        if shape is None:
            return {}
        keys = {
            "gain": significant(self._per_time(response, response.gain)),
            "lags": [significant(lag * sample) for lag in sorted(shape.lags, reverse=True)],
            "leads": [significant(shape.lead * sample)] if shape.lead else [],
            "delay": significant(round(shape.delay, 2) * sample),
            "integrating": shape.integrating,
        }
        return {key: value for key, value in keys.items() if value}

    def _per_time(self, response: Response, gain: float) -> float:
        return gain * SECONDS[self.time_unit] / self.record.step if response.integrating else gain

    def interval(self, response: Response) -> str:
        low, high = (self._per_time(response, end) for end in response.interval)
        if math.isinf(low):
            return "any" if math.isinf(high) else f"below {high:.4g}"
        return f"above {low:.4g}" if math.isinf(high) else f"{low:.4g} to {high:.4g}"

    def table(self) -> list[list[str]]:
        """A heading, then a row per response."""
        rows = [["CV", "Input", "Gain", "95 % interval", f"Dynamics ({self.time_unit})", "Verdict"]]
        for cv, result in self.results.items():
            for name, response in result.responses.items():
                element = self.element(response)
                dynamics = ["integrating"] if "integrating" in element else []
                dynamics += [f"{key[:-1]} {t:g}" for key in ("lags", "leads") for t in element.get(key, [])]
                dynamics += [f"delay {element['delay']:g}"] if "delay" in element else []
                given = response == Response()
                verdict = "NOT KNOWN" if response.doubt else "known" if element else "no response"
                gain, interval = f"{element.get('gain', 0):g}", "" if given else self.interval(response)
                rows.append([cv, name, gain, interval, ", ".join(dynamics), "given" if given else verdict])
        return rows

    def scores(self) -> list[str]:
        lines = []
        for cv, result in self.results.items():
            fitted, later, unit = result.fitted, result.validated, self.record.units.get(cv, "")
            match = f"{later.match:.0f} %" if self._moved_late(result) else "no input moved there"
            lines.append(
                f"{cv}: error {fitted.error:.3g} {unit}".rstrip() + f" (match {fitted.match:.0f} %); "
                f"on the last third, from a fit without it, {later.error:.3g} ({match})."
            )
        return lines

    def _moved_late(self, result: Result) -> bool:
        late = np.isfinite(result.validated.values)
        return any(np.ptp(values[late]) for values in self.record.inputs.values())

    def warnings(self) -> list[str]:
        lines = []
        for cv, result in self.results.items():
            for name, response in result.responses.items():
                if response.doubt:
                    lines.append(f"The data cannot fix the gain from {name} to {cv}: {response.doubt}.")
            if result.under_feedback:
                lines.append(
                    f"{' and '.join(result.under_feedback)} seemed to move in answer to {cv}. Data from a closed "
                    "loop can mislead unless the setpoint was stepped; prefer a step test."
                )
            if self._moved_late(result) and result.validated.match < POOR_MATCH:
                lines.append(f"{cv} is poorly predicted on data that were not fitted; look at its fit.")
        return lines
