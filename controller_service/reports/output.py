"""Writing a result file without losing anything of the user's."""

from pathlib import Path

from controller_service.errors import InputError, RunError


def check_output(path: Path, start: str) -> None:
    """Refuse a path that cannot be written, or that holds anything but an earlier result, known by its `start`."""
    mark = start.encode()
    try:
        if path.is_dir():
            raise InputError(f"{path}: is a folder; name a file")
        if not path.parent.is_dir():
            raise InputError(f"{path}: the folder {path.parent} does not exist; make it, or name another")
        if path.is_file():
            with path.open("rb") as file:
                if file.read(len(mark)) not in (b"", mark):
                    raise InputError(
                        f"{path}: exists and is not an earlier result; remove it, or name another"
                    )
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}); name another file") from None


def write_output(path: Path, start: str, text: str) -> None:
    check_output(path, start)
    try:
        path.write_text(text, encoding="utf-8", errors="replace", newline="")
    except OSError as error:
        raise RunError(f"{path}: cannot be written ({error.strerror}); name another file") from None
