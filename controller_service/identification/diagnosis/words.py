"""The part of a report that says whether the model still fits."""

from collections.abc import Iterator
from datetime import datetime

from controller_service.config import Config
from controller_service.engine import Engine
from controller_service.identification.diagnosis.factors import Factor, Finding, compare
from controller_service.identification.diagnosis.past import read_past
from controller_service.reports.page import Sheet
from controller_service.store import Reader

NOISIER = 2.0  # times the file's noise, or the earlier one
UPSET = 0.05  # of a CV's span


class Diagnosis:
    def __init__(self, config: Config, reader: Reader, start: float, end: float) -> None:
        self._config, self.findings, self._excuse = config, list[Finding](), ""
        if missing := [name for name in config.variables if name not in reader.variables()]:
            self._excuse = f"The history has no {missing[0]}, so it is not of this file."
        elif config.model is None:
            self._excuse = "The file has no model."
        elif (engine := Engine(config)).dynamics.unstable:
            self._excuse = "An unstable model cannot be checked against the history."
        else:
            self.findings = list(compare(config, engine, read_past(reader, config, start, end)))
            self._excuse = "" if self.findings else "There are too few good readings to check the model."

    def tell(self, sheet: Sheet, in_full: bool) -> None:
        sheet.heading("The model")
        if self._excuse:
            sheet.text(self._excuse)
            return
        for finding in self.findings:
            for line in self._blame(finding):
                sheet.warning(line)
        for finding in self.findings:
            for line in self._other_causes(finding):
                sheet.text(line)
        rows = [(each.cv, *item) for each in self.findings for item in each.factors.items()]
        verdicts = [_verdict(factor) for _, _, factor in rows]
        sheet.text(f"Of {len(rows)} responses, {verdicts.count('fits')} fit the history.")
        if unknown := verdicts.count("cannot tell"):
            sheet.text(
                f"Of {unknown} the history cannot tell: too little moved their inputs from outside the loops. "
                "`plantmpc steptest --http` makes such moves under control."
            )
        if in_full:
            cells = [
                (cv, name, *_figures(factor), verdict)
                for (cv, name, factor), verdict in zip(rows, verdicts, strict=True)
            ]
            sheet.table(("CV", "Input", "Plant's gain over the model's", "95 % interval", "Verdict"), cells)

    def _blame(self, finding: Finding) -> Iterator[str]:
        for name, factor in finding.factors.items():
            value, interval = _figures(factor)
            parts = [f"has {value} times the model's gain ({interval})"] if factor.wrong else []
            if factor.speed:
                parts.append(f"is {'quicker' if factor.speed > 0 else 'slower'} than the model")
            if parts:
                yield f"The response of {finding.cv} to {name} no longer fits: the plant {' and '.join(parts)}."
        if finding.suspects:
            which = " or ".join(finding.suspects)
            yield f"The model of {finding.cv} no longer fits. The history cannot tell whether {which} is the cause."

    def _other_causes(self, finding: Finding) -> Iterator[str]:
        cv, (before, now), (upset, when) = self._config.cv[finding.cv], finding.noises, finding.upset
        if now > NOISIER * cv.noise_level:
            yield f"The sensor of {finding.cv} is noisy: {now:.2g}, where the file expects {cv.noise_level:.2g}."
        elif now > max(NOISIER * before, cv.noise_level / 2):
            yield f"The sensor of {finding.cv} has become noisier: from {before:.2g} to {now:.2g}."
        if abs(upset) > max(UPSET * cv.scale, 3 * max(before, now)):
            size, time = f"{upset:+.2g} {cv.unit}".rstrip(), f"{datetime.fromtimestamp(when):%Y-%m-%d %H:%M}"
            yield f"An unmeasured disturbance moved {finding.cv} by {size} or more, at about {time}."


def _verdict(factor: Factor) -> str:
    return "NO LONGER FITS" if factor.wrong or factor.speed else "fits" if factor.fits else "cannot tell"


def _figures(factor: Factor) -> tuple[str, str]:
    if factor.error > 0.7:  # hardly more is known than was assumed
        return "-", "-"
    return f"{factor.value:.2f}", "{:.2f} to {:.2f}".format(*factor.interval)
