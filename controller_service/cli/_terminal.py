"""Words, tables and progress on the terminal. Every string is shown as plain text."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

from rich import box
from rich.console import Console
from rich.progress import Progress
from rich.table import Column, Table

from controller_service.reports.page import cell, is_numeric

_LOG_EVERY = 10.0  # seconds between lines of progress, where there is no terminal


class Terminal:
    def __init__(self) -> None:
        width = None if sys.stdout.isatty() else 200
        self._console = Console(markup=False, emoji=False, highlight=False, width=width)

    def heading(self, text: str) -> None:
        self._say(f"\n{text}", "bold")

    def text(self, text: str) -> None:
        self._say(text)

    def warning(self, text: str) -> None:
        self._say(text, "bold yellow")

    def table(self, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        body = list(rows)
        columns = (
            Column(self._printable(name), justify="right" if is_numeric(body, i) else "left", overflow="fold")
            for i, name in enumerate(header)
        )
        table = Table(*columns, box=box.SIMPLE_HEAD, show_edge=False)
        for row in body:
            table.add_row(*(self._printable(cell(value)) for value in row))
        self._console.print(table)

    def _say(self, text: str, style: str = "") -> None:
        self._console.print(self._printable(text), style=style, soft_wrap=True)

    def _printable(self, text: str) -> str:
        """Without control characters, and without letters that this terminal lacks."""
        text = "".join(letter if letter.isprintable() or letter == "\n" else " " for letter in text)
        return text.encode(self._console.encoding, "replace").decode(self._console.encoding)


@contextmanager
def progress(what: str, total: int) -> Iterator[Callable[[], None]]:
    """Yields a function to call after each of `total` steps. It shows a bar, or now and then a line in a log."""
    console, done, last = Console(stderr=True), 0, time.monotonic()
    if console.is_terminal:
        with Progress(console=console, transient=True) as bar:
            task = bar.add_task(what, total=total)
            yield lambda: bar.advance(task)
        return

    def tick() -> None:
        nonlocal done, last
        done += 1
        if time.monotonic() - last > _LOG_EVERY:
            print(f"{what}: {100 * done // total} %", file=sys.stderr, flush=True)
            last = time.monotonic()

    yield tick
