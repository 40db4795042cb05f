"""Write a new controller file, or put a new model into one that exists."""

import math
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.items import InlineTable, Item

from controller_service.config.files import read_text
from controller_service.config.schema import VERSION
from controller_service.config.values import format_duration, parse_duration
from controller_service.errors import InputError
from controller_service.identification.draft import Draft, significant
from controller_service.identification.fitting import Response
from controller_service.saving import save_controller

LONGEST_DELAY = 60  # samples; each one is a state of the controller
_OURS = "# identified:"  # from here on a comment is ours to replace


def write_controller(draft: Draft, path: Path, sample_time: float | None = None) -> list[str]:
    """Nothing is written unless a controller can be built from it. Gives what the user should be told."""
    notes: list[str] = []
    document: Any = tomlkit.parse(read_text(path)) if path.exists() else _skeleton(draft, path, sample_time)
    if "model" not in document or document["model"]["kind"] != "transfer":
        document["model"] = {"kind": "transfer", "time_unit": draft.time_unit}
        document["model"]["response"] = tomlkit.table(is_super_table=True)
        _add_nominals(draft, document)
    responses, sample_time = document["model"]["response"], parse_duration(str(document["sample_time"]))
    for cv, found in draft.responses.items():
        row = responses.setdefault(cv, tomlkit.inline_table() if isinstance(responses, InlineTable) else {})
        for name, response in found.items():
            if response.doubt and name in row and (row[name]["gain"] or "doubtful" not in row[name]):
                notes.append(f"The response of {cv} to {name} was kept as it was.")
            elif keys := draft.keys(response, sample_time):
                _set_response(row, name, keys, _remark(draft, response))
            else:
                row.pop(name, None)
        if any(entry["gain"] or "curve" in entry for entry in row.values()):
            if _set_noise(document["cv"][cv], draft.variables[cv].noise) and path.exists():
                notes.append(f"The noise of {cv} was set to {document['cv'][cv]['noise']:g}.")
        elif not path.exists() and len(document["cv"]) > 1:
            del responses[cv], document["cv"][cv]
            notes.append(f"{cv} was left out of the file, because no input was seen to move it.")
        else:
            why = next((each.doubt for each in found.values() if each.doubt), "step further or longer")
            raise InputError(f"{path}: not written, because no input was seen to move {cv}: {why}")
    return notes + save_controller(tomlkit.dumps(document), path, like=path)


def _remark(draft: Draft, response: Response) -> str:
    if response.doubt:
        return f"REVIEW, gain not known ({response.doubt})"
    return f"95 % interval {draft.interval(response)}" if response.curve else ""


def _set_response(row: Any, name: str, keys: dict[str, Any], remark: str) -> None:
    if name not in row:
        row[name] = tomlkit.inline_table()
    entry = row[name]
    if isinstance(entry, InlineTable):
        fresh = tomlkit.inline_table()
        fresh.update(keys)
        theirs = entry.trivia.comment.partition(_OURS)[0].rstrip()
        row[name] = fresh
        if not isinstance(row, InlineTable) and (theirs or remark):
            fresh.trivia.comment = f"{theirs}  {_OURS} {remark}".strip() if remark else theirs
            fresh.trivia.comment_ws = entry.trivia.comment_ws or "  "
    else:  # a table of its own, whose keys may each carry a comment
        for key in set(entry) - set(keys):
            del entry[key]
        entry.update(keys)


def _set_noise(table: Any, noise: float) -> bool:
    """A value that the engineer entered is tuning, and stays."""
    if not noise or ("noise" in table and _OURS not in table["noise"].trivia.comment):
        return False
    item = tomlkit.item(significant(noise, 2))
    table["noise"] = item
    if not isinstance(table, InlineTable):
        item.trivia.comment, item.trivia.comment_ws = f"{_OURS} the standard deviation of a reading", "  "
    return True


def _skeleton(draft: Draft, path: Path, sample_time: float | None) -> tomlkit.TOMLDocument:
    document = tomlkit.document()
    document.add(tomlkit.comment("Written by plantmpc identify. Go through every line marked REVIEW."))
    document.add(tomlkit.comment("To connect, add an [opcua] table and a node for each variable."))
    document["version"] = VERSION
    document["name"] = "".join(filter(str.isprintable, path.stem))[:64].strip() or "controller"
    delays = [each.shape.delay for row in draft.responses.values() for each in row.values() if each.shape]
    slower = max(math.ceil(max(delays, default=0) / LONGEST_DELAY), 1)
    document["sample_time"] = _review(format_duration(sample_time or draft.step * slower), draft.step_source)
    tables: dict[str, Any] = {kind: tomlkit.table(is_super_table=True) for kind in ("mv", "cv", "dv")}
    for name, (kind, unit, nominal, low, span, source, _) in draft.variables.items():
        table = tables[kind][name] = tomlkit.table()
        if unit:
            table["unit"] = "".join(filter(str.isprintable, unit))
        table["nominal"] = _rounded(nominal, span)
        if kind == "mv":
            table["limits"] = _review([_rounded(low, span), _rounded(low + span, span)], source)
            table["max_move"] = _review(significant(span / 10, 2), "a tenth of that range, per sample")
        elif kind == "cv":
            table["setpoint"] = _review(
                _rounded(nominal, span), "the nominal value; add limits if it has any"
            )
            table["span"] = _review(significant(span, 2), source)
        else:
            table["span"] = significant(span, 2)
    document.update({kind: table for kind, table in tables.items() if table})
    return document


def _review(value: Any, why: str) -> Item:
    item: Item = tomlkit.item(value).comment(f"REVIEW: {why}")
    item.trivia.comment_ws = "  "
    return item


def _rounded(value: float, span: float) -> float:
    return round(value, 3 - math.floor(math.log10(span))) + 0.0


def _add_nominals(draft: Draft, document: Any) -> None:
    """A file that had no linear model may lack the operating point that one needs."""
    tables = {name: table for kind in ("mv", "cv", "dv") for name, table in document.get(kind, {}).items()}
    given = {name: float(table["nominal"]) for name, table in tables.items() if "nominal" in table}
    for name, variable in draft.variables.items():
        if name not in given and draft.has_values:
            tables[name]["nominal"] = _rounded(draft.nominal_at(name, given), variable.span)
