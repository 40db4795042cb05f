"""Writes the pages that come from the code: `python -m docs.generate`. A test checks that they are current."""

import inspect
import math
from pathlib import Path

from controller_service.config import formula, methods, models, opcua, schema, variables
from controller_service.config.files import MAX_FILE_SIZE
from controller_service.config.values import format_duration
from controller_service.estimation.augmented import MAX_UNCERTAIN
from controller_service.mpc.tuning import MAX_ENTRIES, MAX_UNKNOWNS
from controller_service.supervision.conditions import RULES, Consequence
from controller_service.supervision.modes import PATIENCE
from controller_service.supervision.signals import states

FOLDER = Path(__file__).parent
NOTICE = "<!-- Written by `python -m docs.generate`; edit the code instead. -->"

# A heading, the schema, and the schemas whose keys were listed already.
TABLES = [
    ("Top level", schema.Config, []),
    ("Every MV, CV and DV", variables.Variable, []),
    ("MVs and CVs", variables.Limited, [variables.Variable]),
    ("CVs and DVs", variables.Sensor, [variables.Variable]),
    ("`[mv.NAME]`", variables.Mv, [variables.Limited]),
    ("`[cv.NAME]`", variables.Cv, [variables.Limited, variables.Sensor]),
    ("`[dv.NAME]`", variables.Dv, [variables.Sensor]),
    ("`[flag.NAME]`", variables.Flag, []),
    ("`[signal.NAME]`", variables.Signal, []),
    ('`[model]` with `kind = "transfer"`', models.TransferModel, []),
    ("An entry of `[model.response.CV]`", models.Response, []),
    ('`[model]` with `kind = "state-space"`', models.StateSpaceModel, []),
    ('`[model]` with `kind = "python"`', models.PythonModel, []),
    ("`[estimator]`", methods.EstimatorTable, []),
    ("An entry of `[estimator.bias]` or `[estimator.parameter]`", methods.Drifting, []),
    ("`[tuning]`", methods.TuningTable, []),
    ("`[safety]`", methods.Safety, []),
    ("`[storage]`", methods.Storage, []),
    ("`[opcua]`", opcua.Opcua, []),
    ("A tag as a table", opcua.TagTable, []),
]

CONSEQUENCES = {
    Consequence.SHED: "Control is shed at once",
    Consequence.SHED_LATER: "Control is shed after the cycles in `[safety]`",
    Consequence.BLOCK: "Control cannot start, and is shed if it has",
    Consequence.DROP: "Control carries on without the variable, or is shed if that is `critical`",
    Consequence.WARN: "Control carries on",
}


def default(field):
    value = field.default
    if field.is_required():
        return "required"
    if value is None or value in ("", [], {}) or (isinstance(value, tuple) and math.inf in value):
        return ""
    if "parse_duration" in str(field.metadata):
        value = f"{value / 86400:g} d" if value >= 86400 else format_duration(value)
    if isinstance(value, bool):
        return f"`{value}`".lower()
    if isinstance(value, str | Path):
        return f'`"{value}"`'
    return f"`{list(value)}`" if isinstance(value, tuple | list) else f"`{value:g}`"


def choices(field):
    words = [word for word in getattr(field.annotation, "__args__", ()) if isinstance(word, str)]
    listed = ", ".join(f'`"{word}"`' for word in words)
    return f" One of {listed}." if len(words) > 1 and f'"{words[0]}"' not in field.description else ""


def keys(table, bases):
    """A line for each key. The heading gives `kind`."""
    for key, field in table.model_fields.items():
        if field.description and key != "kind" and not any(key in base.model_fields for base in bases):
            given = f" ({default(field)})" if default(field) else ""
            yield f"- `{key}`{given}: {' '.join(field.description.split())}{choices(field)}\n"


def controller_file():
    most = schema.MAX_VARIABLES
    text = f"""# The controller file

{NOTICE}

A controller is one TOML file, in UTF-8 or UTF-16; [the tutorial](tutorial.md) writes one. Unknown keys are errors.
A fixed default stands in brackets after its key, and `plantmpc check` shows the derived ones.

Values are in engineering units. A duration is a number and a unit: `"30 s"`, `"1.8 min"`, `"2 h"`, `"7 d"`. Paths are
relative to the file. Three kinds of limits apply: `valid` judges a signal, `engineering_limits` bound what an operator
may enter, and `limits` bound control.
"""
    for title, table, bases in TABLES:
        text += f"\n## {title}\n\n"
        text += (
            "" if table is schema.Config or "Keys that" in table.__doc__ else f"{inspect.getdoc(table)}\n\n"
        )
        text += "".join(keys(table, bases))
    return f"""{text}
## Size limits

- A file may have {MAX_FILE_SIZE // 10**6} MB, {most["mv"]} MVs, {most["cv"]} CVs, {most["dv"]} DVs,
  {most["flag"]} flags and {most["signal"]} signals.
- A formula may have {formula.MAX_TOKENS} names, numbers and signs, in {formula.MAX_CHARACTERS} characters,
  nested {formula.MAX_NESTING} deep. A transform may have {variables.MAX_TABLE} points.
- A response may have {models.MAX_LAGS} lags, one oscillation, one integrating or unstable term, and as many leads
  as poles. Its `period` must be over 2 samples, and its `unstable` time over half a sample. A curve may have
  {models.MAX_POINTS} points, over {schema.MAX_CURVE:,} samples.
- A horizon or a dead time may have {schema.MAX_SAMPLES} samples. A state-space or Python model may have
  {models.MAX_STATES} states, and the filter {MAX_UNCERTAIN}.
- MVs x blocks may be {MAX_UNKNOWNS}, and that times predicted samples x (MVs + CVs) may be {MAX_ENTRIES:,}.
"""


def conditions():
    text = f"""# Conditions

{NOTICE}

Whatever is abnormal is a condition, and shows on the page, in the log, in the history and in the metrics. Here is
each code, with what the operator reads. After a [shed](glossary.md), a person must request control again. A request
that cannot be granted lapses after {PATIENCE} cycles.
"""
    for consequence in reversed(Consequence):
        text += f"\n## {CONSEQUENCES[consequence]}\n\n"
        for code, rule in RULES.items():
            if rule.consequence == consequence:
                grace = f" (`{rule.grace}`)" if rule.grace else ""
                text += f"- `{code}`{grace}: {rule.sentence.format(name='*name*')}\n"
    return text + signal_states()


def signal_states():
    known = "".join(f"        {state}\n" for state in states.KNOWN)
    arrows = ""
    for event, (sources, destination) in states.TRANSITIONS.items():
        for source in ["known", *(state for state in sources if state not in states.KNOWN)]:
            if source != destination:
                arrows += f"    {source} --> {destination}: {event}\n"
    return f"""
## The states of a signal

CVs, DVs and readbacks share these. [Faults](faults.md) has the rules.

```mermaid
stateDiagram-v2
    [*] --> unread
    state known {{
{known}    }}
{arrows}```
"""


PAGES = {"controller-file.md": controller_file, "conditions.md": conditions}

if __name__ == "__main__":
    for name, page in PAGES.items():
        (FOLDER / name).write_text(page(), encoding="utf-8")
