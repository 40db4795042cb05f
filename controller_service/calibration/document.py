"""A controller file with some numbers changed: as a configuration to try, and as text with its comments."""

import tomllib
from collections.abc import Mapping
from copy import deepcopy
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.items import InlineTable

from controller_service.advice.upgrade import upgraded
from controller_service.config import Config, load_config
from controller_service.errors import InputError

Key = tuple[str, ...]
Changes = Mapping[Key, float | None]  # None removes the key


class Document:
    def __init__(self, source: Path, target: Path) -> None:
        self.source, self.original, self._folder = source, load_config(source), target.parent
        # An upgrade mends the relative paths for another folder. The version stays, and with it the defaults.
        document = tomlkit.parse(upgraded(source, target))
        document["version"] = self.original.version
        self._text = tomlkit.dumps(document)
        self._tables = tomllib.loads(self._text)

    def config(self, changes: Changes) -> Config:
        return Config.model_validate(self._changed(changes), context={"folder": self._folder})

    def text(self, changes: Mapping[Key, float]) -> str:
        """It loads as `config` of the same changes."""
        text = self._text
        for key, value in changes.items():
            # Parsed anew each time, since tomlkit loses track of tables that are spread over a file.
            document = tomlkit.parse(text)
            _set(document, key, value)
            text = tomlkit.dumps(document)
        try:
            faithful = tomllib.loads(text) == self._changed(changes)
        except tomllib.TOMLDecodeError:
            faithful = False
        if not faithful:
            raise InputError(
                "its layout cannot be edited safely; give [estimator] and each [cv.NAME] a heading of its own"
            )
        return text

    def _changed(self, changes: Changes) -> dict[str, Any]:
        tables = deepcopy(self._tables)
        for (*path, last), value in changes.items():
            table = tables
            for name in path:
                table = table.setdefault(name, {})
            if value is None:
                table.pop(last, None)
            else:
                table[last] = value
        return tables


def rounded(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")


def _set(table: Any, key: Key, value: float) -> None:
    name, rest = key[0], key[1:]
    if not rest:
        table[name] = value
    elif name in table:
        _set(table[name], rest, value)
    else:
        inline = isinstance(table, InlineTable)
        new = tomlkit.inline_table() if inline else tomlkit.table(is_super_table=len(rest) > 1)
        _set(new, rest, value)
        table[name] = new
