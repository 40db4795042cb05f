"""Plant data in the units of a controller file's transforms."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from controller_service.config import Config
from controller_service.errors import InputError
from controller_service.identification.record import MIN_READINGS, Record
from controller_service.models.transform import Logarithm, Transform, transform_of


def transforms_of(config: Config, names: Collection[str]) -> dict[str, Transform]:
    variables = {**config.mv, **config.cv}
    return {name: found for name in names if name in variables and (found := transform_of(variables[name]))}


def transformed(record: Record, transforms: Mapping[str, Transform]) -> Record:
    """The data in the units in which the file's model is linear."""
    columns, units, notes = record.inputs | record.outputs, dict(record.units), list(record.notes)
    for name, transform in transforms.items():
        values, log = columns[name], isinstance(transform, Logarithm)
        if log and (count := np.count_nonzero(values <= 0)):
            if name in record.inputs or np.count_nonzero(values > 0) < MIN_READINGS:
                raise InputError(
                    f"{name} is 0 or less in {count} samples, and has no logarithm there; leave those out "
                    'with --skip, or remove transform = "log"'
                )
            notes.append(f"{name}: {count} readings of 0 or less have no logarithm, and were left out.")
            values = np.where(values > 0, values, np.nan)
        columns[name], units[name] = transform.apply(values), ""
        notes.append(f"{name} is fitted, and shown below, as its {'logarithm' if log else 'table value'}.")
    inputs, outputs = ({name: columns[name] for name in part} for part in (record.inputs, record.outputs))
    return replace(record, inputs=inputs, outputs=outputs, units=units, notes=tuple(notes))
