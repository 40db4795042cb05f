"""The mode that a person asked for, the mode in force, and why they differ."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from controller_service.config import Config
from controller_service.supervision.conditions import RULES, Condition, Consequence
from controller_service.supervision.record import Mode

PATIENCE = 10  # cycles that a request for control waits; later, nobody would expect it to be granted


@dataclass
class ModeMemory:
    requested: str = "off"
    controlling: bool = False
    refusal: str = ""  # why control ended or never began. Only a new request clears it
    waited: int = 0  # cycles for which a request for control has not been granted
    lasted: dict[str, int] = field(default_factory=dict)  # cycles that each grace period has run
    enable: bool | None = None  # as last seen
    clear_enable: bool = False  # we are turning the switch off, so that the DCS shows that control has ended


class Verdict(NamedTuple):
    mode: Mode
    reason: str = ""  # why it is not the requested one
    shed: str = ""  # the code that has just ended control


class Modes:
    def __init__(self, config: Config) -> None:
        self._safety = config.safety
        self._critical = {name for name, variable in config.variables.items() if variable.critical}
        self.memory = ModeMemory()

    @property
    def requested(self) -> Mode:
        return Mode(self.memory.requested)

    @property
    def refused(self) -> bool:
        """Control was shed or never began, and nobody has asked again."""
        return bool(self.memory.refusal)

    @property
    def wants_control(self) -> bool:
        return self.memory.requested == "control" and not self.memory.refusal

    @property
    def controlling(self) -> bool:
        return self.memory.controlling

    @property
    def wants_plan(self) -> bool:
        return self.memory.requested != "off" and not self.memory.refusal

    def request(self, mode: Mode) -> None:
        memory = self.memory
        memory.requested, memory.refusal, memory.waited = str(mode), "", 0
        if mode is Mode.CONTROL:
            if memory.clear_enable:  # if the switch is found off next, that is our doing and no request
                memory.enable = None
            memory.clear_enable = False
        else:
            memory.controlling = False

    def read_enable(self, enable: bool | None) -> bool:
        """Returns whether the operator has just switched on. None is a switch that cannot be read.

        Only a change that we saw happen counts as a request.
        """
        memory, before = self.memory, self.memory.enable
        memory.enable = enable
        if enable is False:
            if before and not memory.clear_enable and not memory.refusal:
                self.request(Mode.OFF)
            memory.clear_enable = False
        return bool(enable) and before is False

    def enable_conditions(self) -> list[Condition]:
        memory = self.memory
        if memory.enable or not self.wants_control:
            return []
        return [Condition("enable_unreadable" if memory.enable is None else "not_enabled")]

    def decide(self, conditions: Iterable[Condition], samples: int) -> Verdict:
        memory = self.memory
        if not self.wants_control:
            return Verdict(Mode.OFF if memory.refusal else self.requested, memory.refusal)
        obstacle = self._obstacle(conditions, samples)
        if obstacle is None:
            memory.controlling = True
            return Verdict(Mode.CONTROL)
        if memory.controlling:
            return self.shed(obstacle)
        memory.waited += samples
        if memory.waited > PATIENCE:
            return Verdict(Mode.OFF, self._refuse(f"Control did not start. {obstacle.message}"))
        return Verdict(Mode.OFF, obstacle.message)

    def shed(self, cause: Condition) -> Verdict:
        reason = self._refuse(f"Control was given back to the DCS. {cause.message}")
        return Verdict(Mode.OFF, reason, shed=cause.code)

    def _obstacle(self, conditions: Iterable[Condition], samples: int) -> Condition | None:
        """The first condition that rules control out. The grace periods run on meanwhile."""
        memory, obstacle, lasted = self.memory, None, {}
        for condition in conditions:
            rule = RULES[condition.code]
            if rule.consequence is Consequence.SHED_LATER:
                lasted[rule.grace] = memory.lasted.get(rule.grace, 0) + samples
                fatal = not memory.controlling or lasted[rule.grace] > getattr(self._safety, rule.grace)
            elif rule.consequence is Consequence.DROP:
                fatal = condition.variable in self._critical
            else:
                fatal = rule.consequence is not Consequence.WARN
            if fatal and obstacle is None:
                obstacle = condition
        memory.lasted = lasted if memory.controlling else {}
        return obstacle

    def _refuse(self, why: str) -> str:
        memory = self.memory
        memory.refusal = f"{why} Request control again when that is mended."
        memory.controlling, memory.lasted = False, {}
        memory.clear_enable = memory.enable is not False
        return memory.refusal
