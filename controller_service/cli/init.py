"""plantmpc init: an example's files, to try and to edit."""

from importlib import resources
from importlib.resources.abc import Traversable
from pathlib import Path
from typing import Annotated

import typer

from controller_service.errors import InputError


def command(
    example: Annotated[str, typer.Argument(help="pm6, wood-berry, reactor or fractionator.")],
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write; made if it is missing.")],
) -> None:
    """Write an example's controller file, its model and its scenarios."""
    examples = {entry.name: entry for entry in _entries(resources.files("plant_simulators") / "examples")}
    if example not in examples:
        raise InputError(f"There is no example {example!r}. Choose from: {', '.join(examples)}.")
    files = _files(examples[example], folder)
    try:
        if taken := [path for path in files if path.exists() or path.is_symlink()]:
            raise InputError(f"{taken[0]} already exists, so nothing was written. Name another folder.")
        for path, content in files.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("xb") as file:
                file.write(content)
            print(f"Wrote {path}")
    except OSError as error:
        raise InputError(
            f"Cannot write {error.filename or folder} ({error.strerror}). Name another folder."
        ) from None

    controller = _quoted(folder / "controller.toml")
    scenarios = [path for path in files if "scenario" in path.relative_to(folder).as_posix()]
    print(f"\nTry next:\n  plantmpc check {controller}")
    if scenarios:
        print(f"  plantmpc simulate {controller} {_quoted(scenarios[0])} --report report.html")
    print("Then live, in two terminals:")
    print(f"  plantmpc plant {example} --lockstep --enable\n  plantmpc run {controller} --speed 60")


def _entries(folder: Traversable) -> list[Traversable]:
    shown = (entry for entry in folder.iterdir() if not entry.name.startswith(("_", ".")))
    return sorted(shown, key=lambda entry: entry.name)


def _files(source: Traversable, target: Path) -> dict[Path, bytes]:
    if source.is_file():
        return {target: source.read_bytes()}
    return {
        path: data for entry in _entries(source) for path, data in _files(entry, target / entry.name).items()
    }


def _quoted(path: Path) -> str:
    return f'"{path}"' if " " in str(path) else str(path)
