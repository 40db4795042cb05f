"""History and the audit trail as rows for a CSV file."""

import json
import math
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime
from typing import Any

from controller_service.store.reader import History, Reader
from controller_service.store.rows import Change


def history_rows(reader: Reader, pages: Iterable[History], detail: bool) -> Iterator[Sequence[object]]:
    """A variable's reading is under its plain name. `detail` adds its other fields and its status."""
    variables, columns = reader.variables(), list[tuple[str, str]]()
    for page in pages:
        if not columns:
            for name, fields in page.values.items():
                status = ["status"] * (variables[name]["kind"] != "flag")
                # Scripts may count columns, so these stay the same for every run.
                figures = [field for field in fields if field != "uncertainty"]
                wanted = [*figures, *status] if detail else [f for f in fields if f in ("value", "setpoint")]
                columns += [(name, field) for field in wanted]
            names = [text(name if field == "value" else f"{name}.{field}") for name, field in columns]
            yield ["time", "plant_time_s", "mode", *["conditions"] * detail, *names]
        conditions = [
            "; ".join(f"{each.code} {each.variable}".strip() for each in active) for active in page.conditions
        ]
        cells = [
            page.status[name] if field == "status" else map(number, page.values[name][field].tolist())
            for name, field in columns
        ]
        times = map(timestamp, page.wall), map(number, page.time)
        yield from zip(*times, page.mode, *[conditions] * detail, *cells, strict=True)


def audit_rows(changes: Iterable[Change]) -> Iterator[Sequence[object]]:
    yield ["time", *Change._fields[1:]]
    for wall, *fields in changes:
        yield [timestamp(wall), *map(_cell, fields)]


def timestamp(wall: float) -> str:
    """Local time, with its offset from UTC."""
    return datetime.fromtimestamp(wall).astimezone().isoformat(timespec="milliseconds")


def number(value: float | None) -> str:
    return "" if value is None or math.isnan(value) else f"{value:.12g}"


def text(words: str) -> str:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{words}" if words.lstrip().startswith(("=", "+", "-", "@")) else words


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return text(value)
    return "" if value is None else json.dumps(value, ensure_ascii=False)
