"""Telling a server that repeats old values, with Good quality, from a plant that is at rest."""

from collections.abc import Mapping

from controller_service.config import Config
from controller_service.opcua.tags import Reading
from controller_service.opcua.tags.wiring import HEARTBEAT

STILL = 3  # cycles; fewer than it takes to blame a loop for not following
LIVELY = 5  # cycles in a row with a change, after which stillness is a surprise


class Staleness:
    """Time stamps differ from stack to stack, so the test is whether the server shows what we do."""

    def __init__(self, config: Config, cached: int) -> None:
        """`cached` is the number of whole cycles for which the file lets a value be old."""
        self._patience = STILL + cached
        self._resets = bool(config.opcua and config.opcua.heartbeat_reset)
        self._sensors = [*config.cv, *config.dv, *config.signal]
        self._tolerances = {name: mv.tolerance for name, mv in config.mv.items()}
        self.forget()

    def forget(self) -> None:
        self.problem = ""
        self.beat_unseen = False  # the last read was the same as the one before, in spite of a heartbeat
        self._last: Mapping[str, Reading] = {}
        self._sent: Mapping[str, float] = {}
        self._beaten = self._ignored = False
        self._unseen = self._still = self._lively = self._unanswered = 0

    def wrote(self, sent: Mapping[str, float], beat: bool) -> None:
        self._sent, self._beaten = sent, beat

    def see(self, readings: Mapping[str, Reading]) -> None:
        changed = {key for key, value in readings.items() if value != self._last.get(key)}
        beat = readings[HEARTBEAT]
        reset = self._resets if isinstance(beat, bool) else not beat
        self.beat_unseen = self._beaten and not changed and not reset
        self._unseen = 0 if changed else self._unseen + self.beat_unseen

        # A cache that our writes pass through shows the heartbeat, and nothing that the plant does.
        if changed.isdisjoint([*self._sensors, *self._tolerances]):
            self._still += 1
            deaf = sum(
                isinstance(readback := readings[name], float)
                and abs(readback - value) > self._tolerances[name]
                for name, value in self._sent.items()
            )
            self._ignored |= self._lively >= LIVELY and deaf > 0
            # Where the plant was at rest anyway, one loop may be stuck. Two at once are hardly that.
            if self._unanswered or deaf > 1:
                self._unanswered += 1
        else:
            self._lively = 0 if self._still or changed.isdisjoint(self._sensors) else self._lively + 1
            self._still, self._unanswered, self._ignored = 0, 0, False

        self.problem = ""
        if self._unseen >= self._patience:
            self.problem = "serves a stale cache: no value changes, not even the heartbeat that it accepts."
        elif self._ignored and self._still >= self._patience:
            self.problem = "serves a stale cache: every measurement and readback stopped at the same moment."
        elif self._unanswered >= self._patience:
            self.problem = "serves a stale cache: no measurement changes, and no readback follows its move."
        self._last, self._sent, self._beaten = dict(readings), {}, False
