"""The mode that a person asked for, the mode in force, and why they differ."""

from dataclasses import dataclass, field

from controller_service.config import Config
from controller_service.supervision.conditions import RULES, Condition, Consequence
from controller_service.supervision.record import Mode

PATIENCE = 10  # cycles that a request for control waits; later, nobody would expect it to be granted


@dataclass
class ModeMemory:
    requested: str = "off"
    controlling: bool = False
    refusal: str = ""  # why control ended or never began. Only a new request clears it
    waited: int = 0
    lasted: dict[str, int] = field(default_factory=dict)  # cycles that each grace period has run
    enable: bool | None = None  # as last seen
    clear_enable: bool = False


class Modes:
    def __init__(self, config: Config) -> None:
        self._safety = config.safety
        self._critical = {name for name, variable in config.variables.items() if variable.critical}
        self.memory = ModeMemory()
        self.mode, self.reason, self.shed_by = Mode.OFF, "", ""

    @property
    def requested(self) -> Mode:
        return Mode(self.memory.requested)

    @property
    def wants_plan(self) -> bool:
        return self.memory.requested != "off" and not self.memory.refusal

    def request(self, mode: Mode) -> None:
        memory = self.memory
        memory.requested, memory.refusal, memory.waited = str(mode), "", 0
        if mode is Mode.CONTROL:
            memory.clear_enable = False
        else:
            memory.controlling = False

    def read_enable(self, enable: bool | None, conditions: list[Condition]) -> bool:
        """Returns whether the operator has just switched on. None is a switch that cannot be read.

        Only a change that we saw happen counts as a request.
        """
        memory, before = self.memory, self.memory.enable
        memory.enable = enable
        if enable is False:
            if before and not memory.clear_enable and not memory.refusal:
                self.request(Mode.OFF)
            memory.clear_enable = False
        if not enable and memory.requested == "control" and not memory.refusal:
            conditions.append(Condition("enable_unreadable" if enable is None else "not_enabled"))
        return bool(enable) and before is False

    def decide(self, conditions: list[Condition], samples: int) -> None:
        memory, self.shed_by = self.memory, ""
        if memory.requested != "control" or memory.refusal:
            self.mode, self.reason = Mode.OFF if memory.refusal else self.requested, memory.refusal
            return
        obstacle, lasted = None, {}
        for condition in conditions:
            consequence, _, grace = RULES[condition.code]
            if consequence is Consequence.SHED_LATER:
                lasted[grace] = memory.lasted.get(grace, 0) + samples
                fatal = not memory.controlling or lasted[grace] > getattr(self._safety, grace)
            elif consequence is Consequence.DROP:
                fatal = condition.variable in self._critical
            else:
                fatal = consequence is not Consequence.WARN
            obstacle = obstacle or (condition if fatal else None)
        memory.lasted = lasted if memory.controlling else {}

        if obstacle is None:
            memory.controlling, self.mode, self.reason = True, Mode.CONTROL, ""
        elif memory.controlling:
            self.shed(obstacle)
        else:
            memory.waited += samples
            if memory.waited > PATIENCE:
                self._refuse(f"Control did not start. {obstacle.message}")
            else:
                self.mode, self.reason = Mode.OFF, obstacle.message

    def shed(self, cause: Condition) -> None:
        self.shed_by = cause.code
        self._refuse(f"Control was given back to the DCS. {cause.message}")

    def _refuse(self, why: str) -> None:
        memory = self.memory
        memory.refusal = f"{why} Request control again when that is mended."
        memory.controlling, memory.lasted, memory.clear_enable = False, {}, memory.enable is not False
        self.mode, self.reason = Mode.OFF, memory.refusal
