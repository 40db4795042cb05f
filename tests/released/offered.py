"""What plantmpc offers now, as lines of text. Run it to add them to the lists beside it."""

import inspect
import re
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import typer.main
from pydantic import TypeAdapter

import controller_service
from controller_service import Controller, cli
from controller_service.config import Config
from controller_service.config.bindings import reading_keys
from controller_service.console.app import make_app
from controller_service.console.routes import page, probes
from controller_service.service.metrics import Metrics
from controller_service.simulation.scenario import Scenario
from controller_service.store.rows import FIELDS
from controller_service.supervision.conditions import RULES
from plant_simulators.dcs import Dcs
from plant_simulators.registry import make_plant
from tests.deploy.observed import observed

FOLDER = Path(__file__).parent
ROOT = Path(controller_service.__file__).parents[1]
OPTIONAL = " (optional)"


def commands():
    yield from _command(typer.main.get_command(cli.app), "plantmpc")


def controller_file():
    schema = Config.model_json_schema()
    yield from _keys(schema, schema)


def scenario_file():
    schema = Scenario.model_json_schema()
    yield from _keys(schema, schema)


def routes():
    document = make_app(SimpleNamespace(logins=None), None).openapi()
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            yield from _operation(f"{method.upper()} {path}", operation, document)
    for route in (*page.router.routes, *probes.router.routes):  # the document leaves some out
        yield from (f"{method} {route.path}" for method in route.methods)
    # The document has these as tables of anything.
    controller, _, cycle = _busy_controller()
    status = cycle.to_dict(plan=False) | {"settings": controller.standing().settings}
    for key in ("cvs", "mvs", "dvs", "settings"):
        fields = {field for each in status[key].values() for field in each}
        yield from (f"GET /api/v1/status answers {key}.*.{field}" for field in fields)
    for key in ("conditions", "constraints"):
        yield from (f"GET /api/v1/status answers {key}[].{field}" for field in status[key][0])
    for fields in FIELDS.values():
        yield from (f"GET /api/v1/history answers variables.*.{field}" for field in fields)


def metrics():
    controller, _, cycle = _busy_controller()
    for family in Metrics(observed(controller, cycle)).collect():
        assert family.samples, f"{family.name} has no series here, so its labels cannot be listed"
        for sample in family.samples:
            yield f"{sample.name}{{{', '.join(sorted(sample.labels))}}} {family.type}"


def conditions():
    yield from RULES


def python():
    controller, entry, cycle = _busy_controller()
    yield from (name for name in controller_service.__all__ if getattr(controller_service, name))
    for kind in (Controller, type(cycle)):
        for name, method in inspect.getmembers(kind, inspect.isroutine):
            if not name.startswith("_"):
                yield from _signature(f"{kind.__name__}.{name}", method)
    records = {
        "Entry": entry,
        "Cycle": cycle,
        "Cycle.plan": cycle.plan,
        **{f"Cycle.{key}[]": next(iter(getattr(cycle, key).values())) for key in ("cvs", "mvs", "dvs")},
        **{f"Cycle.{key}[]": getattr(cycle, key)[0] for key in ("conditions", "constraints")},
    }
    for owner, record in records.items():
        fields = (name for name in dir(record) if not name.startswith("_"))
        yield from (f"{owner}.{name}" for name in fields if not callable(getattr(record, name)))
    yield from (f"Cycle.to_dict() has {key}" for key in cycle.to_dict())
    for key in reading_keys(controller.config):
        if "." in key:
            yield f"readings.{key.rpartition('.')[2]}"


KINDS = {
    each.__name__: each
    for each in (commands, controller_file, scenario_file, routes, metrics, conditions, python)
}


def listed(kind):
    return set((FOLDER / f"{kind}.txt").read_text(encoding="utf-8").splitlines())


def lost(before, now):
    """What was required may become optional, but not the other way round."""
    return sorted(before - now - {line.removesuffix(OPTIONAL) for line in now})


def extend():
    """No line is ever removed. Of Python's names, only those that docs/python.md describes are promised."""
    manual = (ROOT / "docs/python.md").read_text(encoding="utf-8")
    described = set(re.findall(r"\w+", " ".join(re.findall(r"(?s)```.*?```|`.*?`", manual))))
    for kind, offered in KINDS.items():
        new = set(offered()) - listed(kind)
        if kind == "python":
            new = {line for line in new if re.findall(r"\w+", line.partition("(")[0])[-1] in described}
        lines = "".join(f"{line}\n" for line in sorted(listed(kind) | new))
        (FOLDER / f"{kind}.txt").write_text(lines, encoding="utf-8", newline="\n")
        print(f"{kind}: {len(new)} added")


@cache
def _busy_controller():
    """PM6 with an entry pending, a CV's limits, a setpoint out of reach and a mask, so that no part is empty."""
    controller = Controller.from_file(ROOT / "plant_simulators/examples/pm6/controller.toml")
    dcs = Dcs(make_plant("pm6"), enabled=True)
    readings = dcs.readings()
    controller.request("control")
    entry = controller.schedule({"ash": readings["ash"]}, after="1 d")
    controller.set_limits("ash", readings["ash"] - 3, readings["ash"] + 3)
    controller.set_limits("filler", high=0.9 * readings["filler"])
    for _ in range(3):
        controller.step(readings)
    controller.mask("tray_consistency")
    return controller, entry, controller.step(readings)


def _command(command, words):
    yield words
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    for each in command.params:
        # Scripts know an argument by its place, not its name.
        names = [f"ARGUMENT{arguments.index(each) + 1}"] if each in arguments else each.opts
        schema = TypeAdapter(each.type_descriptor.annotation).json_schema()
        for name in (*names, *each.secondary_opts):
            yield _line(f"{words} {name}", each.required)
            yield from _keys(schema, schema, f"{words} {name}")
    for name, inner in getattr(command, "commands", {}).items():
        yield from _command(inner, f"{words} {name}")


def _operation(route, operation, document):
    yield route
    for each in operation.get("parameters", []):
        yield _line(f"{route} takes {each['in']} {each['name']}", each.get("required"))
    for content in operation.get("requestBody", {}).get("content", {}).values():
        yield from (f"{route} takes {key}" for key in _keys(content["schema"], document))
    for code, response in operation["responses"].items():
        if code.startswith("2"):
            yield f"{route} gives {code}"
            for content in response.get("content", {}).values():
                keys = _keys(content.get("schema", {}), document)
                yield from (f"{route} answers {key.removesuffix(OPTIONAL)}" for key in keys)


def _keys(schema, document, path=""):
    """Of a JSON schema, with the choices of each. `*` is a name of the user's, and `[]` an item of a list."""
    if "$ref" in schema:
        parts, schema = schema["$ref"].split("/")[1:], document
        for part in parts:
            schema = schema[part]
    for choice in schema.get("enum", [schema["const"]] if "const" in schema else []):
        yield f"{path} = {choice}"
    for inner in (*schema.get("anyOf", []), *schema.get("oneOf", [])):
        yield from _keys(inner, document, path)
    for key, inner in schema.get("properties", {}).items():
        below = f"{path}.{key}".lstrip(".")
        yield _line(below, key in schema.get("required", []))
        yield from _keys(inner, document, below)
    for key, suffix in (("additionalProperties", ".*"), ("items", "[]")):
        if isinstance(schema.get(key), dict):
            yield from _keys(schema[key], document, path + suffix)


def _signature(name, method):
    yield name
    parameters = [each for each in inspect.signature(method).parameters.values() if each.name != "self"]
    for place, each in enumerate(parameters, 1):
        yield _line(f"{name}({each.name}=)", each.default is each.empty)
        if each.kind is not each.KEYWORD_ONLY:
            yield f"{name}({each.name}) is argument {place}"


def _line(text, required):
    return text if required else text + OPTIONAL


if __name__ == "__main__":
    extend()
