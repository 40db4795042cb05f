"""Plant data as the filter would have been given them, cycle by cycle."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.ndimage import binary_opening

from controller_service.config import Config
from controller_service.config.files import suggest
from controller_service.config.values import format_duration
from controller_service.errors import InputError
from controller_service.identification.reading import Hints, read_record
from controller_service.identification.record import Record
from controller_service.models.dynamics import Dynamics
from controller_service.models.model import Array
from controller_service.models.transform import Transforms

MOST_ROWS = 10_000
SHORTEST_MASK = 4  # samples; a shorter gap may be a spike that was screened out
SETTLING = 3  # samples after a mask, as in the controller


@dataclass(frozen=True)
class Data:
    """A row per cycle, and a column per variable in the file's order. Values are in the model's units."""

    times: Array  # seconds
    u: Array  # the MVs that acted over the sample just ended
    d: Array
    y: Array  # NaN where there is no good reading
    masked: Array
    age: Array  # samples since the stretch began; at 0 the filter starts afresh
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.times)

    def head(self, rows: int) -> "Data":
        return Data(
            self.times[:rows],
            self.u[:rows],
            self.d[:rows],
            self.y[:rows],
            self.masked[:rows],
            self.age[:rows],
        )

    def counted(self, dynamics: Dynamics) -> Array:
        """The readings that count. The filter starts at rest and the plant may not have, so the first do not."""
        memory = dynamics.tangent.longest_delay + 2 * dynamics.slowest_lag + 5
        starts = np.flatnonzero(self.age == 0)
        lengths = np.diff(starts, append=len(self))
        settled = self.age >= np.minimum(memory, np.repeat(lengths, lengths) / 5)
        return np.asarray(np.isfinite(self.y) & settled[:, None])


def name_columns(config: Config, entries: Mapping[str, Sequence[str]]) -> dict[str, str]:
    """From the NAME=COLUMN entries of --mv, --dv and --cv. A flag goes with the DVs."""
    columns = {}
    for kind, texts in entries.items():
        known = [*getattr(config, kind), *(config.flag if kind == "dv" else ())]
        for text in texts:
            name, _, column = (text, "", "") if text in known else map(str.strip, text.partition("="))
            if name not in known:
                raise InputError(f"--{kind} {name!r} is not in the controller file; {suggest(name, known)}")
            columns[name] = column or name
    return columns


def read_data(paths: Sequence[Path], config: Config, columns: Mapping[str, str], hints: Hints) -> Data:
    """`columns` holds those that are not headed by their variable's name."""
    period, step = config.sample_time, hints.sample_time or config.sample_time
    if not math.isclose(period / step, round(period / step), rel_tol=1e-6):
        raise InputError(
            f"--sample-time: must go a whole number of times into the controller's, {format_duration(period)}; "
            "change it, or leave it out"
        )
    record = _read(paths, config, columns, replace(hints, sample_time=step))
    # Averaging would hide noise that the controller sees.
    if (readings := round(max(record.averaged.values(), default=1))) > 1:
        record = _read(paths, config, columns, replace(hints, sample_time=step / readings))
    return from_record(record, config, raw_flags=not all(map(_is_history, paths)))


def from_record(record: Record, config: Config, raw_flags: bool = True) -> Data:
    """The record's step divides the sample time. A flag among its inputs is the tag's value, if `raw_flags`."""
    every = round(config.sample_time / record.step)
    stretches = [np.arange(part.start, part.stop, every) for part in record.stretches]
    rows, age = np.concatenate(stretches), np.concatenate([np.arange(len(part)) for part in stretches])
    notes = list(record.notes)
    if len(rows) > MOST_ROWS:
        rows, age = rows[-MOST_ROWS:], np.minimum(age[-MOST_ROWS:], np.arange(MOST_ROWS))
        notes.append("The record is long, so only its end is used; choose other times with --use.")

    acting = np.where(age[:, None] > 0, rows[:, None] - 1 - np.arange(every), rows[:, None])
    u = np.array([record.inputs[name][acting].mean(axis=1) for name in config.mv]).T
    d = np.array([record.inputs[name][rows] for name in config.dv]).reshape(-1, len(rows)).T
    y, masked = np.full((len(rows), len(config.cv)), np.nan), np.zeros((len(rows), len(config.cv)), bool)
    for i, (name, cv) in enumerate(config.cv.items()):
        if not cv.measured:
            continue
        y[:, i] = _readings(record.outputs[name], rows, every if cv.interval else 1)
        if cv.transform == "log":
            y[y[:, i] <= 0, i] = np.nan
        for flag in set(cv.masked_by) & set(record.inputs):
            inverted = raw_flags and config.flag[flag].inverted
            masked[:, i] |= (record.inputs[flag][rows] > 0.5) != inverted
        usual = 0 if cv.settle_lag else SETTLING
        wait = usual if cv.settle_time is None else math.ceil(config.samples(cv.settle_time))
        y[np.convolve(masked[:, i], np.ones(wait + 1))[: len(rows)] > 0, i] = np.nan
        if not cv.interval and not set(cv.masked_by) & set(record.inputs):
            masked[:, i] = binary_opening(np.isnan(y[:, i]), np.ones(SHORTEST_MASK))

    read = np.flatnonzero(np.isfinite(y).any(axis=1))
    if len(read) > 1 and np.median(np.diff(read)) > 1 and not any(cv.interval for cv in config.cv.values()):
        notes.append(
            "ASSUMED that the inputs held still between the rows, which are further apart than the controller's "
            "samples. Export every sample if you can."
        )
    summary = f"Using {len(rows)} samples, {format_duration(config.sample_time)} apart."
    u, y = Transforms(config.mv.values()).forward(u), Transforms(config.cv.values()).forward(y)
    return Data(record.times[rows], u, d, y, masked, age, (summary, *notes))


def _readings(values: Array, rows: Array, back: int) -> Array:
    """At each row, the latest within so many steps: an analyser's result waits for the next cycle."""
    latest = values[rows]
    for steps in range(1, back):
        latest = np.where(np.isnan(latest), values[np.maximum(rows - steps, 0)], latest)
    return np.asarray(latest)


def _read(paths: Sequence[Path], config: Config, columns: Mapping[str, str], hints: Hints) -> Record:
    measured = [name for name, cv in config.cv.items() if cv.measured]
    if not measured:
        raise InputError("no CV has a sensor, so there is nothing to calibrate against")
    masks = [name for name in config.flag if any(name in cv.masked_by for cv in config.cv.values())]
    mvs, dvs, cvs, flags = (
        {name: columns.get(name, name) for name in names} for names in (config.mv, config.dv, measured, masks)
    )
    if flags:
        with suppress(InputError):  # the data need not have the flags
            return read_record(paths, mvs, dvs | flags, cvs, hints)
    named = {name: column for name, column in flags.items() if name in columns}
    record = read_record(paths, mvs, dvs | named, cvs, hints)
    if missing := [name for name in flags if name not in named]:
        note = (
            f"ASSUMED that nothing was masked by {', '.join(missing)}. Name a flag's column with --dv FLAG=COLUMN, "
            "or leave those times out with --skip."
        )
        return replace(record, notes=(*record.notes, note))
    return record


def _is_history(path: Path) -> bool:
    """There a flag is true while it masks, whether or not its tag is inverted."""
    if path.is_dir():
        return True
    with path.open("rb") as file:
        return b"plant_time_s" in file.read(40)
