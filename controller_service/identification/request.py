"""What the user asked for, checked against the controller file before any data are read."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from pydantic import TypeAdapter, ValidationError

from controller_service.config.files import suggest
from controller_service.config.models import TransferModel
from controller_service.config.schema import Config, load_config
from controller_service.config.values import Name
from controller_service.errors import InputError
from controller_service.identification.draft import Draft, time_unit_for
from controller_service.identification.fitting import Knowledge, fit_all
from controller_service.identification.outcome import Outcome
from controller_service.identification.record import Record
from controller_service.identification.transforming import transforms_of
from controller_service.models.transform import Transform


@dataclass(frozen=True)
class Request:
    mvs: dict[str, str]  # each variable's column or tag, by its name
    dvs: dict[str, str]
    cvs: dict[str, str]
    known: dict[str, Knowledge]  # by CV
    time_unit: str | None  # of the model that is being updated
    transforms: dict[str, Transform] = field(default_factory=dict)  # of the file, by variable
    nominals: dict[str, float] = field(default_factory=dict)  # those that it gives

    def for_file(self, draft: Draft) -> Draft:
        """A draft from `transformed` data, with its nominal values, ranges and noises in engineering units."""
        if not self.transforms:
            return draft
        # The operating point moves to the file's first, since only here is the model linear.
        point = {
            name: float(self.transforms[name].apply(value)) if name in self.transforms else value
            for name, value in self.nominals.items()
        }
        variables = {}
        for name, variable in draft.variables.items():
            variable = variable._replace(nominal=point.get(name, draft.nominal_at(name, point)))
            if transform := self.transforms.get(name):
                values = np.array([variable.nominal, variable.low, variable.low + variable.span])
                nominal, *ends = transform.invert(values).tolist()
                noise = variable.noise / abs(float(transform.derivative(nominal)))
                variable = variable._replace(
                    nominal=nominal, low=min(ends), span=max(ends) - min(ends), noise=noise
                )
            variables[name] = variable
        return replace(draft, variables=variables)

    def fit(self, record: Record, tick: Callable[[], None]) -> Outcome:
        results = fit_all(record, self.known, list(self.dvs), tick)
        return Outcome(record, list(self.mvs), results, self.time_unit or time_unit_for(record.step))


def make_request(
    out: Path, variables: dict[str, list[str]], signs: dict[int, list[str]], integrating: list[str]
) -> Request:
    """`variables` holds the --mv, --dv and --cv entries; `signs` the CV:INPUT pairs, by sign."""
    config = load_config(out) if out.exists() else None
    if not out.parent.is_dir():
        raise InputError(f"{out}: its folder does not exist; make it first")
    if config and not any(variables.values()):
        named = {kind: [(name, name) for name in getattr(config, kind)] for kind in variables}
    else:
        named = {kind: [_entry(kind, text) for text in entries] for kind, entries in variables.items()}
    pairs = [pair for entries in named.values() for pair in entries]
    for side in zip(*pairs, strict=True):
        if twice := [word for word in side if side.count(word) > 1]:
            raise InputError(
                f"{twice[0]!r} is given twice; each variable needs a name and a column of its own"
            )
    mvs, dvs, cvs = (dict(named[kind]) for kind in ("mv", "dv", "cv"))
    if not cvs or not (mvs or (config and dvs)):
        raise InputError("name at least one --mv and one --cv, or give an existing controller file as --out")
    if config:
        _fits_file(config, out, {"mv": mvs, "dv": dvs, "cv": cvs})
    for cv in integrating:
        if cv not in cvs:
            raise InputError(f"--integrating {cv!r} is not a CV; {suggest(cv, cvs)}")
    known = {cv: Knowledge({}, cv in integrating) for cv in cvs}
    responses = {f"{cv}:{name}": (cv, name) for cv in cvs for name in mvs | dvs}
    for sign, entries in signs.items():
        for text in entries:
            if text not in responses:
                raise InputError(f"{text!r} is not a response; write CV:INPUT; {suggest(text, responses)}")
            cv, name = responses[text]
            if known[cv].signs.setdefault(name, sign) != sign:
                raise InputError(
                    f"{text!r} is given two signs; keep one of --zero, --positive and --negative"
                )
    unit = config.model.time_unit if config and isinstance(config.model, TransferModel) else None
    tables = {name: config.variables[name] for name in mvs | dvs | cvs} if config else {}
    transforms = transforms_of(config, tables) if config else {}
    nominals = {
        name: each.nominal for name, each in tables.items() if unit or "nominal" in each.model_fields_set
    }
    return Request(mvs, dvs, cvs, known, unit, transforms, nominals)


def _entry(kind: str, text: str) -> tuple[str, str]:
    name, _, column = (part.strip() for part in text.partition("="))
    if not (name and column):
        name = column = text.strip()
    try:
        return TypeAdapter(Name).validate_python(name), column
    except ValidationError:
        raise InputError(
            f"--{kind} {name!r} cannot be a name, which has 1 to 64 printable characters; write NAME=COLUMN"
        ) from None


def _fits_file(config: Config, out: Path, named: dict[str, dict[str, str]]) -> None:
    for kind, names in named.items():
        for name in names:
            if name not in getattr(config, kind):
                raise InputError(
                    f"{out}: has no [{kind}.{name}]; add it, or write --{kind} NAME=COLUMN with a name from "
                    f"the file: {suggest(name, getattr(config, kind))}"
                )
    if config.model and not isinstance(config.model, TransferModel):
        missing = [name for name in (*config.mv, *config.cv) if name not in named["mv"] | named["cv"]]
        if missing:
            raise InputError(f"{out}: a {config.model.kind} model is replaced whole; name {missing[0]} too")
    elif config.model is None and (missing := [name for name in config.cv if name not in named["cv"]]):
        raise InputError(f"{out}: has no model yet, and every CV needs one; add --cv {missing[0]}")
