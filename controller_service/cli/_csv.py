"""Writing a CSV file of any length."""

import csv
import io
import os
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

from controller_service.errors import InputError, RunError


def write_rows(path: Path | None, rows: Iterable[Sequence[object]]) -> None:
    """To standard output without a path. No file is replaced: it may hold history that is gone from the folder."""
    if path is None:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8", errors="replace", newline="")
        try:
            csv.writer(sys.stdout).writerows(rows)
            sys.stdout.flush()
        except OSError as error:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            if not isinstance(error, BrokenPipeError):
                raise RunError(f"The output cannot be written ({error.strerror}).") from None
        return
    try:
        file = path.open("x", encoding="utf-8", errors="replace", newline="")
    except FileExistsError:
        raise InputError(f"{path}: exists already; remove it, or name another file") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}); name another file") from None
    try:
        with file:
            csv.writer(file).writerows(rows)
    except BaseException as error:
        path.unlink()  # half a file would pass for a whole one
        if isinstance(error, OSError):
            raise RunError(f"{path}: cannot be written ({error.strerror}); name another file") from None
        raise
