"""The gains that a file marks as doubtful, and whether the loop survives the ends of their intervals."""

import math
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from controller_service.advice.bench import Bench, Ending
from controller_service.config import Config
from controller_service.config.models import Response, TransferModel
from controller_service.engine import Engine
from controller_service.simulation.model_plant import ModelPlant

HEADER = ["CV", "input", "gain", "interval", "closed loop over the interval"]


class Doubt(NamedTuple):
    cv: str
    input: str
    response: Response
    stable: bool | None  # None if it was not tried
    verdict: str

    def texts(self) -> list[str]:
        ends = self.response.doubtful
        interval = f"{ends[0]:g} to {ends[1]:g}" if isinstance(ends, tuple) else "any"
        return [self.cv, self.input, f"{self.response.gain:g}", interval, self.verdict]


def try_doubts(config: Config, engine: Engine, seconds: float) -> Iterator[Doubt]:
    """One gain at a time, with the rest as in the model. None is tried after so many `seconds`."""
    deadline, bench, exact = time.monotonic() + seconds, None, None
    for cv, name, response in config.doubtful_gains:
        ends = response.doubtful
        if name in config.dv:
            yield Doubt(cv, name, response, True, "stable: it is only fed forward")
        elif not isinstance(ends, tuple) or math.isinf(ends[1] - ends[0]):
            yield Doubt(cv, name, response, False, "cannot be vouched for: the gain has no bounds")
        else:
            try:
                if time.monotonic() >= deadline:
                    raise TimeoutError
                bench = bench or Bench(config, engine, deadline)
                exact = exact or bench.run(ModelPlant(config))
                endings = {end: bench.run(ModelPlant(_with_gain(config, cv, name, end))) for end in ends}
                faults = [
                    f"at {end:g} {why}" for end, each in endings.items() if (why := _fault(each, exact))
                ]
                yield Doubt(
                    cv, name, response, not faults, "NOT STABLE: " + "; ".join(faults) if faults else "stable"
                )
            except TimeoutError:
                yield Doubt(cv, name, response, None, "not tried; add --trials")


def conclude(doubts: list[Doubt]) -> str:
    unsafe = sum(doubt.stable is False for doubt in doubts)
    risk = f" For {unsafe} of them the loop may be unstable." if unsafe else ""
    return (
        f"The model has {len(doubts)} doubtful gain{'s' * (len(doubts) > 1)}.{risk} Step those inputs again, or "
        "enter gains that you trust and remove their `doubtful` keys."
    )


def _fault(ending: Ending, exact: Ending) -> str:
    """A loop with the wrong sign comes to rest too, against a limit."""
    if not ending.stable:
        return f"it {ending.verdict}" if ending.verdict.startswith(("runs", "does")) else ending.verdict
    pinned = sorted(ending.at_limits - exact.at_limits)
    return f"it drives {pinned[0]} to a limit" if pinned else ""


def _with_gain(config: Config, cv: str, name: str, gain: float) -> Config:
    assert isinstance(config.model, TransferModel)
    responses = config.model.response
    changed = responses | {cv: responses[cv] | {name: _ending_at(responses[cv][name], gain)}}
    return config.model_copy(update={"model": config.model.model_copy(update={"response": changed})})


def _ending_at(response: Response, gain: float) -> Response:
    """Scaled; but of a response that mostly comes back, only what stays is in doubt."""
    update: dict[str, object] = {"gain": gain or 1e-9 * response.gain}
    lag = sum(response.lags) + (response.period or 0) / (2 * math.pi)
    if response.curve and not response.integrating:
        times, values = np.transpose(response.points)
        if np.abs(values).max() > 2 * abs(response.gain):
            values += (gain - response.gain) * times / times[-1]
            update = {
                "gain": gain,
                "curve": list(zip(times.tolist(), [*values[:-1].tolist(), gain], strict=True)),
            }
    elif len(response.leads) == 1 and gain and abs(response.leads[0]) > 3 * lag:
        update["leads"] = [response.leads[0] * response.gain / gain]
    return response.model_copy(update=update)
