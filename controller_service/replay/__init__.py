"""Recorded steps, through a controller again. The plant's readings stay as they were, whatever it decides."""

from controller_service.replay.comparison import TICKS, Replay
from controller_service.replay.playback import cycle_at

__all__ = ["TICKS", "Replay", "cycle_at"]
