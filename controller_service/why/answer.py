"""The answer to "why?", for any variable of one cycle."""

from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

from controller_service.config import Config
from controller_service.config.files import suggest
from controller_service.engine import Engine
from controller_service.errors import InputError, RunError
from controller_service.store import Reader
from controller_service.supervision.record import Cycle
from controller_service.supervision.stages import Problem
from controller_service.why.causes import Cause, find_causes
from controller_service.why.holds import Aim, Hold, find_holds
from controller_service.why.moment import Moment
from controller_service.why.past import Past, last_quiet, read_past
from controller_service.why.words import SIGNALS, Words


class Why(NamedTuple):
    text: list[str]
    target: float | None = None
    holds: tuple[Hold, ...] = ()
    aim: Aim | None = None
    easings: tuple[Hold, ...] = ()  # the limits whose easing the text puts a figure on
    causes: tuple[Cause, ...] = ()


class Inquiry:
    """Into the cycle whose readings were taken at `wall`. Without a `reader` it cannot say what has changed."""

    def __init__(
        self,
        config: Config,
        engine: Engine,
        cycle: Cycle,
        problem: Problem | None,
        reader: Reader | None = None,
        wall: float = 0.0,
    ) -> None:
        self.cycle, self.wall = cycle, wall
        self._config, self._engine, self._reader = config, engine, reader
        self._moment = Moment(config, engine, cycle, problem) if problem and cycle.plan else None

    def why(self, name: str) -> Why:
        config, cycle, moment = self._config, self.cycle, self._moment
        if name not in config.variables:
            raise InputError(f"{name!r} is not a variable; {suggest(name, config.variables)}")
        words = Words(config, cycle, name)
        if name in config.dv:
            reached = self._engine.dynamics.reaches[:, len(config.mv) + list(config.dv).index(name)]
            return Why(words.disturbance([cv for cv, acts in zip(config.cv, reached, strict=True) if acts]))
        if moment is None or cycle.mode == "off":
            return Why(words.without_a_plan())

        status = (cycle.mvs | cycle.cvs)[name].status
        if status in ("out", "local") or (status == "dropped" and name in config.mv):
            return Why([words.not_controlled()], moment.shown_target(name))
        return self._explain(moment, words, name)

    def _explain(self, moment: Moment, words: Words, name: str) -> Why:
        target, cvs = moment.shown_target(name), self.cycle.cvs
        holds, aim = find_holds(moment, name)
        quiet = last_quiet(moment, self._past, name) if self._past else None
        unsettled = quiet is not None and quiet.unsettled

        text = list(words.position(target, holds, unsettled, moment.movers(name)))
        if unsettled and (off_target := moment.farthest_off(name)):
            text.append(words.correcting(off_target))
        falls_short = any(hold.given_up for hold in holds if hold.variable == name)
        if aim and not falls_short:  # or else its own limit or setpoint is the aim
            text.append(words.aim(aim))

        limits = [hold for hold in holds if hold.kind in ("low", "high") and hold.effect]
        easings = sorted(limits, key=lambda hold: not hold.allowed)[:2]
        text += map(words.easing, easings)

        deciding = {name, *(hold.variable for hold in holds)} - moment.unseen
        if estimated := [cv for cv in cvs if cv in deciding and cvs[cv].status in SIGNALS]:
            text.append(words.on_estimates(estimated))

        causes = []
        if quiet:
            if quiet.planned and (quiet.moved or unsettled):
                causes = find_causes(moment, quiet, name)
            text += words.since(quiet, target, causes)
        return Why(text, target, tuple(holds), aim, tuple(easings), tuple(causes))

    @cached_property
    def _past(self) -> Past | None:
        """A failing disk is no reason to withhold the rest of the answer."""
        with suppress(InputError, RunError):
            if self._reader and self._moment:
                return read_past(self._reader, self._moment, self.wall)
        return None
