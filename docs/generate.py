"""Writes the pages that come from the code: `python -m docs.generate`. A test checks that they are current."""

import inspect
import math
from pathlib import Path

from controller_service.config import formula, methods, models, opcua, schema, variables
from controller_service.config.files import MAX_FILE_SIZE
from controller_service.config.values import format_duration
from controller_service.estimation.augmented import MAX_UNCERTAIN
from controller_service.mpc.tuning import MAX_ENTRIES, MAX_UNKNOWNS
from controller_service.supervision.conditions import RULES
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


def controller_file():
    most = schema.MAX_VARIABLES
    text = f"""# The controller file

{NOTICE}

A controller is one TOML file, in UTF-8 or UTF-16. The [tutorial](tutorial.md) writes one, [models](models.md) has an
example of each kind of model, and `plantmpc check FILE` shows every default that it derives. Unknown keys are errors.

Values are in engineering units. A duration is a number and a unit: `"30 s"`, `"1.8 min"`, `"2 h"`, `"7 d"`. Paths are
relative to the file. Three kinds of limits apply: `valid` judges a signal, `engineering_limits` bound what an operator
may enter, and `limits` bound control.

## Size limits

A larger file is refused before anything large is allocated.

| What | At most |
|---|---|
| MVs, CVs, DVs, flags, signals | {most["mv"]}, {most["cv"]}, {most["dv"]}, {most["flag"]}, {most["signal"]} |
| A formula | {formula.MAX_TOKENS} names, numbers and signs, in {formula.MAX_CHARACTERS} characters |
| Nesting in a formula | {formula.MAX_NESTING} deep |
| File size | {MAX_FILE_SIZE // 10**6} MB |
| A horizon or a dead time | {schema.MAX_SAMPLES} samples |
| Lags in a response, beside one oscillation and one integrating or unstable term | {models.MAX_LAGS} |
| A response's curve | {models.MAX_POINTS} points, over {schema.MAX_CURVE:,} samples |
| A transform's table | {variables.MAX_TABLE} points |
| Leads in a response | As many as its poles |
| States of a state-space or Python model | {models.MAX_STATES} |
| MVs x blocks | {MAX_UNKNOWNS} |
| Predicted samples x (MVs + CVs) x MVs x blocks | {MAX_ENTRIES:,} |
| States in the filter | {MAX_UNCERTAIN} |

A response's `period` must be over 2 samples, and its `unstable` time over half a sample.
"""
    for title, table, bases in TABLES:
        text += f"\n## {title}\n\n"
        text += (
            "" if table is schema.Config or "Keys that" in table.__doc__ else f"{inspect.getdoc(table)}\n\n"
        )
        text += "| Key | Default | Meaning |\n|---|---|---|\n"
        for key, field in table.model_fields.items():
            if field.description and not any(key in base.model_fields for base in bases):
                text += f"| `{key}` | {default(field)} | {' '.join(field.description.split())}{choices(field)} |\n"
    return text


def conditions():
    text = f"""# Conditions

{NOTICE}

Whatever is abnormal while the controller runs is a condition. Each shows on the page, in the log, in the history and
in the metrics, and has one of five consequences.

| Consequence | Meaning |
|---|---|
| warn | Control carries on |
| drop | Control carries on without the variable, which rejoins without a bump. If it is `critical`, control is shed |
| block | Control cannot start, and is shed if it has |
| shed after grace | Control is shed after the cycles set in `[safety]`, and cannot start meanwhile |
| shed | Control is shed in the same cycle |

A shed puts the controller in mode off and clears the enable switch. The reason stays on show, and only a person's new
request brings control back. A request that cannot be granted lapses after {PATIENCE} cycles.

| Code | Consequence | The operator reads |
|---|---|---|
"""
    for code, rule in RULES.items():
        grace = f" (`{rule.grace}`)" if rule.grace else ""
        text += f"| `{code}` | {rule.consequence}{grace} | {rule.sentence.format(name='*name*')} |\n"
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

CVs, DVs and readbacks share these. While one is known, it is read or its estimate stands in.
[Faults](faults.md) says when a reading is doubted, and what happens while it is unread or lost.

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
