"""Holding the drifts back until the loop passes what `plantmpc check` tries.

The likeliest filter predicts best on the model as it is. It knows nothing of errors in that model, and after large
upsets it is quicker than the loop can bear.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from controller_service.advice import findings, margins
from controller_service.calibration.document import rounded
from controller_service.config import Config
from controller_service.defaults.reaction import runs_away
from controller_service.engine import Engine

SENSITIVITY, SWING = 2.0, 0.05  # beyond these, `check` warns
SLOWEST = 1 / 30  # of the default drifts: the lowest cap that is tried
PATIENCE = 120.0  # seconds for one filter's trials
Drifts = dict[str, float]


class Verdict(NamedTuple):
    fault: str = ""  # why the filter fails
    untried: str = ""  # what could not be checked


def margin_fault(config: Config, engine: Engine) -> str:
    for figures in margins.loop_figures(config, engine):
        most = max(SENSITIVITY, (config.cv[figures.cv].peak_sensitivity or 0) + 0.1)
        if figures.sensitivity > most and not runs_away(config, engine.dynamics):
            return f"{figures.cv} would have a peak sensitivity of {figures.sensitivity:.3g}"
        if figures.swing > SWING:
            return f"the noise of {figures.cv} would swing the MVs by {100 * figures.swing:.0f} % of span"
    return ""


def check(config: Config) -> Verdict:
    engine = Engine(config)
    if fault := margin_fault(config, engine):
        return Verdict(fault)
    untried = ""
    for trial in findings.trials(config, engine, PATIENCE):
        gains = " and ".join(f"x {gain:g}" for gain in trial.gains)
        errors = f"with gains {gains} and dead times x {trial.delay:g}"
        if any(findings.conclude([trial])):
            return Verdict(f"{errors}, the result is: {trial.verdict}")
        if trial.stable is None:
            untried = f"The loop could not be tried {errors}. Run `plantmpc check --trials` on the new file."
    return Verdict(untried=untried)


def slower_drifts(
    wanted: Drifts, defaults: Drifts, config_with: Callable[[Drifts], Config]
) -> Iterator[Drifts]:
    """Ever slower ones, from the quickest that keeps the margins.

    Each is capped at the same multiple of its default, so one that is slow already stays as it was fitted.
    """

    def capped(cap: float) -> Drifts:
        return {name: rounded(min(drift, cap * defaults[name]), 3) for name, drift in wanted.items()}

    def keeps_margins(cap: float) -> bool:
        config = config_with(capped(cap))
        return not margin_fault(config, Engine(config))

    low, high = SLOWEST, max((drift / defaults[name] for name, drift in wanted.items()), default=0.0)
    if high <= low:
        return
    if keeps_margins(high):  # so it was the trials that failed
        low = high / 2
    else:
        while high > 1.1 * low:
            middle = math.sqrt(low * high)
            low, high = (middle, high) if keeps_margins(middle) else (low, middle)
    for cap in (low, low / 2, low / 5):
        yield capped(cap)
