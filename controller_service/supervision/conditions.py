"""Every abnormal condition, its consequence, and the sentence that the operator reads."""

from enum import StrEnum
from typing import NamedTuple


class Consequence(StrEnum):
    WARN = "warn"
    DROP = "drop"  # carry on without the variable; shed if it is critical
    BLOCK = "block"  # control cannot start, and ends if it has
    SHED_LATER = "shed after grace"
    SHED = "shed"


class Rule(NamedTuple):
    consequence: Consequence
    sentence: str
    grace: str = ""  # the key of [safety] that counts the cycles before a SHED_LATER


# Short names, for the table.
WARN, DROP, BLOCK, SHED_LATER, SHED = Consequence

RULES = {
    # The link and the service
    "not_enabled": Rule(BLOCK, "The enable switch in the DCS is not on."),
    "enable_unreadable": Rule(SHED_LATER, "The enable switch in the DCS cannot be read.", "link_cycles"),
    "link_lost": Rule(SHED_LATER, "There is no contact with the DCS.", "link_cycles"),
    "write_failed": Rule(SHED_LATER, "The DCS did not confirm the last cycle's writes.", "link_cycles"),
    "second_instance": Rule(SHED, "Another controller is writing the same heartbeat."),
    "report_refused": Rule(WARN, "The DCS refused a status value."),
    "missed_cycles": Rule(WARN, "Cycles were missed; the estimate allows for the time."),
    "storage_failing": Rule(WARN, "History cannot be stored; control carries on."),
    "certificate_expiring": Rule(WARN, "The controller's certificate is about to expire."),
    "server_certificate_expiring": Rule(WARN, "The certificate of the DCS's server is about to expire."),
    "standby_lost": Rule(WARN, "A redundant server could not take over."),
    "tag_unusable": Rule(WARN, "A tag cannot be used; control carries on without it."),
    "forced": Rule(WARN, "{name} is forced or constant in the DCS, so it is no measurement."),
    "entry_refused": Rule(WARN, "An entry in the DCS was refused, and the old value stands."),
    # Sensors
    "starting": Rule(BLOCK, "Waiting for good readings to start from."),
    "bad_reading": Rule(WARN, "{name} has no good reading; its estimate stands in."),
    "reading_lost": Rule(DROP, "{name} has no usable reading; it is only held where it was."),
    "masked": Rule(WARN, "{name} is masked; its estimate stands in."),
    "settling": Rule(WARN, "{name} is back but not yet trusted; its estimate stands in."),
    "masked_too_long": Rule(DROP, "{name} has been masked for too long; it is only held where it was."),
    "guarded": Rule(WARN, "{name} cannot be seen, so moves keep it well away from its limits."),
    "no_cvs": Rule(SHED_LATER, "No CV is left to control.", "link_cycles"),
    "bad_disturbance": Rule(WARN, "{name} has no good reading; a stand-in value is used."),
    "disturbance_lost": Rule(DROP, "{name} has had no good reading for too long; nothing is fed forward."),
    "model_drifting": Rule(WARN, "{name} keeps differing from what the model predicts."),
    "estimate_restarted": Rule(WARN, "{name} is far from its estimate, so the estimate starts afresh."),
    # Loops
    "local": Rule(DROP, "The loop of {name} is not in remote, so it is not moved."),
    "bad_readback": Rule(DROP, "{name} has no good readback, so it is not moved."),
    "readback_assumed": Rule(WARN, "{name} has no good readback; the last written value stands in."),
    "readback_mismatch": Rule(DROP, "{name} does not follow what is written. Mend it, then switch it in."),
    "readback_differs": Rule(WARN, "The readback of {name} is not what was written."),
    "write_refused": Rule(WARN, "The DCS refused the value for {name}."),
    "windup": Rule(WARN, "The loop of {name} is saturated, so it is moved one way only."),
    "outside_limits": Rule(WARN, "{name} is outside its limits; in control it returns at its move limit."),
    "switched_out": Rule(DROP, "{name} is switched out."),
    "no_mvs": Rule(WARN, "No MV can be moved."),
    # What the plant does
    "beyond_limit": Rule(WARN, "{name} reads beyond its limit."),
    "off_setpoint": Rule(WARN, "{name} stays far from its setpoint."),
    "no_response": Rule(WARN, "{name} has moved far, and the plant does not answer. Look for a stuck valve."),
    "oscillating": Rule(WARN, "{name} is oscillating."),
    "wrong_way": Rule(WARN, "{name} moves against what the model expects, so control may make it worse."),
    "wrong_gain": Rule(WARN, "A gain of {name} in the model no longer fits the plant."),
    # The optimiser
    "doubtful_gain": Rule(WARN, "The moves for {name} rest on a gain that is only a guess."),
    "limit_given_up": Rule(WARN, "A limit of {name} cannot be held."),
    "setpoint_given_up": Rule(WARN, "The setpoint of {name} cannot be reached."),
    "unbalanced": Rule(WARN, "{name} will keep ramping: the MVs cannot balance it."),
    "dependent": Rule(WARN, "Some CVs move almost as one, so their setpoints are met only together."),
    "solver_fallback": Rule(WARN, "The first solver failed, and the second took over."),
    "solver_failed": Rule(SHED_LATER, "No new plan was found.", "solver_cycles"),
    "late": Rule(SHED_LATER, "The last result came too late and was not written.", "solver_cycles"),
    "model_failed": Rule(SHED, "The model could not be computed; the estimate starts afresh."),
    "unsafe_move": Rule(SHED, "A move for {name} failed the write guard, so nothing was written."),
}


class Condition(NamedTuple):
    code: str  # a key of RULES
    variable: str = ""
    detail: str = ""

    @property
    def consequence(self) -> Consequence:
        return RULES[self.code].consequence

    @property
    def message(self) -> str:
        sentence = RULES[self.code].sentence.format(name=self.variable)
        return f"{sentence} ({self.detail})" if self.detail else sentence
