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
from controller_service.why.causes import find_causes
from controller_service.why.changes import Cause
from controller_service.why.figures import show
from controller_service.why.holds import Aim, Hold, find_holds
from controller_service.why.moment import FELT, Moment, TrialError
from controller_service.why.past import Past, Quiet, last_quiet, read_past
from controller_service.why.recap import Recap
from controller_service.why.words import Words, disturbance, not_controlled, without_a_plan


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
        if name in config.dv:
            reached = self._engine.dynamics.reaches[:, len(config.mv) + list(config.dv).index(name)]
            cvs = [cv for cv, acts in zip(config.cv, reached, strict=True) if acts]
            return Why(disturbance(config, cycle, name, cvs))
        record = (cycle.mvs | cycle.cvs)[name]
        dropped = record.status == "dropped" and name in config.mv
        if cycle.mode != "off" and (record.status in ("out", "local") or (dropped and moment)):
            return Why([not_controlled(cycle, name)], record.target)
        if moment is None or cycle.mode == "off":
            return Why(without_a_plan(cycle, name))
        try:
            return self._explain(moment, name)
        except TrialError as error:
            target = moment.shown_target(name)
            failure = f"What decides that could not be worked out ({error}). Control is not affected."
            return Why([f"The target of {name} is {show(config, name, target)}.", failure], target)

    def _explain(self, moment: Moment, name: str) -> Why:
        words, target = Words(moment, name), moment.shown_target(name)
        holds, aim = find_holds(moment, name)
        quiet = last_quiet(moment, self._past, name) if self._past else None
        away = quiet.away if quiet else moment.away(name)

        text = list(words.position(holds, away))
        if away and self.cycle.mode == "control" and (off_target := moment.farthest_off(name)):
            text.append(words.correcting(off_target))
        falls_short = any(hold.given_up for hold in holds if hold.variable == name)
        if aim and not falls_short:  # or else its own limit or setpoint is the aim
            text.append(words.aim(aim))

        # With noise the target wanders short of the optimum, and a smaller effect than that would never show.
        wander = abs(moment.targets[name] - target)
        limits = [hold for hold in holds if hold.kind in ("low", "high") and abs(hold.effect) > wander]
        easings = sorted(limits, key=lambda hold: not hold.allowed)[:2]
        text += [words.easing(hold, roughly=moment.wanders) for hold in easings]

        leverage = moment.leverage(name)
        felt = [dv for dv in self._config.dv if leverage[dv] > FELT]
        text += words.caveats([name, *(hold.variable for hold in holds), *moment.movers(name), *felt])

        recap, causes = self._recap(moment, quiet, name) if quiet else ([], [])
        return Why(text + recap, target, tuple(holds), aim, tuple(easings), tuple(causes))

    def _recap(self, moment: Moment, quiet: Quiet, name: str) -> tuple[list[str], list[Cause]]:
        target, ramping = moment.shown_target(name), name in moment.unbalanced
        if ramping:  # its target is no place at which it will rest
            quiet = quiet._replace(moved=False, unsettled=True)
        causes = (
            find_causes(moment, quiet, name) if quiet.planned and (quiet.moved or quiet.unsettled) else []
        )
        recap = Recap(moment, name, quiet)
        return [*([] if ramping else recap.of_target(target)), *recap.of_causes(target, causes)], causes

    @cached_property
    def _past(self) -> Past | None:
        """A failing disk is no reason to withhold the rest of the answer."""
        with suppress(InputError, RunError):
            if self._reader and self._moment:
                return read_past(self._reader, self._moment, self.wall)
        return None
