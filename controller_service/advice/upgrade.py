"""A controller file of version 1 as one of version 2, and what that does to its tuning."""

import os
from pathlib import Path
from typing import Any

import tomlkit

from controller_service.advice import margins
from controller_service.advice.description import tuning_values
from controller_service.config import Config
from controller_service.config.files import read_text
from controller_service.config.schema import VERSION
from controller_service.engine import Engine

PATHS = {"model": ["file"], "opcua": ["certificates", "password_file", "user_certificate", "user_key"]}


def upgraded(source: Path, target: Path) -> str:
    """The text for `target`. Only the version changes, and the relative paths if the folder does."""
    document: Any = tomlkit.parse(read_text(source))
    document["version"] = VERSION
    folder = Path(os.path.realpath(target.parent))
    if source.parent.resolve() != folder:
        if "opcua" in document and (source.parent / "certificates").exists():
            document["opcua"].setdefault("certificates", "certificates")
        for name, keys in PATHS.items():
            table = document.get(name, {})
            for key in (key for key in keys if key in table and not Path(table[key]).is_absolute()):
                table[key] = _seen_from(folder, (source.parent / table[key]).resolve())
    return str(tomlkit.dumps(document))


def changes(old: Config, new: Config) -> list[list[str]]:
    """Rows of: what, before, after."""
    before, after = _tuning(old), _tuning(new)
    return [
        [what, before.get(what, "none"), after.get(what, "none")]
        for what in before | after
        if before.get(what) != after.get(what)
    ]


def _tuning(config: Config) -> dict[str, str]:
    engine = Engine(config)
    tuning, values = engine.planner.tuning, tuning_values(config, engine)
    for key, names, weights in (
        ("move_weight", config.mv, tuning.move_weights),
        ("target_weight", config.mv, tuning.target_weights),
        ("weight", config.cv, tuning.cv_weights),
    ):
        values |= {f"{key} of {name}": f"{weight:.3g}" for name, weight in zip(names, weights, strict=True)}
    for figures in margins.loop_figures(config, engine):
        values |= {
            f"{figures.cv}: {what}": text
            for what, text in zip(margins.HEADER[1:], figures.texts(), strict=True)
        }
    return values


def _seen_from(folder: Path, path: Path) -> str:
    try:
        return Path(os.path.relpath(path, folder)).as_posix()
    except ValueError:  # another drive
        return path.as_posix()
