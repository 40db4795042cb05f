"""plantmpc's own history as samples, from a data folder."""

from collections import Counter
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from controller_service.errors import InputError
from controller_service.identification.reading.hints import Samples, Signal
from controller_service.store import Reader

# The statuses under which a reading shows the plant, whatever the controller made of it.
TRUSTED = ("good", "out", "free", "limited", "windup", "local")
MAX_CYCLES = 2_000_000


def read_history(folder: Path, names: dict[str, str]) -> Samples:
    """`names` gives each variable's name in the history."""
    reader = Reader(folder)
    clocks: list[tuple[float, float]] = []
    values: dict[str, list[float]] = {name: [] for name in names}
    statuses: dict[str, list[str]] = {name: [] for name in names}
    for page in reader.pages(variables=list(names.values())):
        clocks += zip(page.wall, page.time, strict=True)
        if len(clocks) > MAX_CYCLES:
            raise InputError(f"holds more than {MAX_CYCLES} cycles; pick a period with `plantmpc export`")
        for name, stored in names.items():
            values[name] += page.values[stored]["value"].tolist()
            statuses[name] += page.status[stored]
    if not clocks:
        raise reader.nothing_found()
    # Plant time is what counts, since a run may be sped up. It starts again if the checkpoint is lost.
    wall, plant = np.diff(clocks, axis=0).T
    start = datetime.fromtimestamp(round(clocks[0][0])).replace(tzinfo=UTC).timestamp()
    times = start + np.r_[0, np.cumsum(np.where(plant > 0, plant, abs(wall) + 20 * plant.max(initial=1)))]
    samples, variables = Samples(dated=True, readbacks=True), reader.variables()
    for name, stored in names.items():
        status = np.array(statuses[name])
        new = status != "waiting"  # an analyser repeats its last result between samples
        trusted = np.isin(status, [*TRUSTED, ""]) & np.isfinite(values[name])
        reasons = Counter(f"with status {word or 'missing'}" for word in status[new & ~trusted])
        signal = np.where(trusted, values[name], np.nan)
        samples.signals[name] = Signal(times[new].round(3), signal[new], variables[stored]["unit"], reasons)
    return samples
