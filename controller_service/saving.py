"""Writing a controller file so that nothing is lost."""

import shutil
from contextlib import suppress
from itertools import count
from pathlib import Path

from controller_service.config import load_config
from controller_service.engine import Engine
from controller_service.errors import InputError


def save_controller(text: str, path: Path, like: Path) -> list[str]:
    """Only if it loads. It gets the line ends of the file `like`. Returns what the user should be told."""
    try:
        return _replace(path, text, "\r\n" if like.exists() and b"\r" in like.read_bytes() else "\n")
    except (OSError, RuntimeError) as error:  # the second is a loop of links
        why = getattr(error, "strerror", error)
        raise InputError(f"{path}: cannot be written ({why}); check the folder") from None


def _replace(path: Path, text: str, newline: str) -> list[str]:
    target = path.resolve()
    draft, notes = _unused(target, "new"), []
    try:
        draft.write_text(text, encoding="utf-8", newline=newline)
        config = load_config(draft)
        if config.model:
            Engine(config)
        if target.exists():
            shutil.copymode(target, draft)
            notes.append(f"The earlier file is kept as {shutil.copy2(target, _unused(target, 'bak'))}.")
        draft.replace(target)
    except InputError as error:
        reason = str(error).removeprefix(f"{draft}: ")
        raise InputError(
            f"{path}: not written, because no controller can be built from it: {reason}"
        ) from None
    finally:
        with suppress(OSError):
            draft.unlink()
    return notes


def _unused(path: Path, ending: str) -> Path:
    return next(
        found for n in count(1) if not (found := path.with_name(f"{path.name}.{n}.{ending}")).exists()
    )
