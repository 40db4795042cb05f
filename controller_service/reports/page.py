"""A report as one HTML file that needs no network. Every string given to it is shown as plain text."""

import html
import json
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Protocol

from plotly.offline import get_plotlyjs

from controller_service.config.values import format_duration
from controller_service.reports.output import check_output, write_output

_START = (
    '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">\n<meta name="generator" content="plantmpc">\n'
)
_POLICY = "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data: blob:"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff; max-width: 1100px;
       margin: 2em auto; padding: 0 1em }
h2 { margin-top: 1.6em; border-bottom: 1px solid #d5dae1 }
.table { overflow-x: auto; margin: 1em 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .25em .8em; border-bottom: 1px solid #e3e7ec; text-align: left; vertical-align: top }
.number { text-align: right; white-space: nowrap }
.warning { background: #fff4e0; border-left: 4px solid #c77700; padding: .5em 1em }
@media print { .figure, tr { break-inside: avoid } }
"""
_DRAW = """
for (const source of document.querySelectorAll('script[type="application/json"]')) {
  const {data, layout} = JSON.parse(source.textContent);
  Plotly.newPlot(source.previousElementSibling, data, layout,
                 {responsive: true, displaylogo: false, showSendToCloud: false});
}
"""
# Plotly reads tags and links in the strings under these keys.
_SHOWN = {"text", "name", "hovertext", "ticktext", "labels", "x", "y"}


class Sheet(Protocol):
    """Where words and tables go: a `Page`, or the terminal."""

    def heading(self, text: str) -> None: ...

    def text(self, text: str) -> None: ...

    def warning(self, text: str) -> None: ...

    def table(self, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None: ...


class Page:
    """Add the parts from top to bottom, then `save`."""

    def __init__(self, title: str) -> None:
        self._title = html.escape(title)
        self._parts: list[str] = []
        self._draws = False

    @staticmethod
    def check(path: Path) -> None:
        """Raise now, before long work, what `save` would refuse: it replaces only an earlier report."""
        check_output(path, _START)

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{html.escape(text)}</h2>")

    def text(self, text: str) -> None:
        self._parts.append(f"<p>{html.escape(text)}</p>")

    def warning(self, text: str) -> None:
        self._parts.append(f'<p class="warning">{html.escape(text)}</p>')

    def table(self, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        """Cells are text, numbers, or None for a dash."""
        body = list(rows)
        kinds = [' class="number"' * is_numeric(body, column) for column in range(len(header))]
        lines = (
            "".join(
                f"<{tag}{kind}>{html.escape(cell(v))}</{tag}>" for kind, v in zip(kinds, row, strict=True)
            )
            for tag, row in [("th", header), *(("td", row) for row in body)]
        )
        self._parts.append(
            f'<div class="table"><table>{"".join(f"<tr>{x}</tr>" for x in lines)}</table></div>'
        )

    def figure(self, figure: Any) -> None:
        """A plotly Figure. A newline in its text breaks the line. Keep users' text out of a hovertemplate."""
        figure.update_layout(template="plotly_white")
        source = json.dumps(_as_text(json.loads(figure.to_json())), separators=(",", ":"))
        source = source.replace("<", "\\u003c")
        self._parts.append(f'<div class="figure"></div><script type="application/json">{source}</script>')
        self._draws = True

    def html(self) -> str:
        parts = [
            f'{_START}<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{self._title}</title><style>{_STYLE}</style>",
            f"<h1>{self._title}</h1>",
            *self._parts,
            f"<script>{get_plotlyjs()}</script><script>{_DRAW}</script>" if self._draws else "",
        ]
        return "\n".join([*parts, "</html>\n"])

    def save(self, path: Path) -> None:
        write_output(path, _START, self.html())


def cell(value: object) -> str:
    """A table's cell: a number to four digits, and a dash for none."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if isinstance(value, float):
        return f"{value:.0f}" if 1e4 <= abs(value) < 1e6 else f"{value:.4g}"
    return str(value)


def length(seconds: float) -> str:
    """A time as a person would say it: 3 h 20 min."""
    hours, minutes = divmod(round(seconds / 60, 1), 60)
    if seconds < 7200:
        return format_duration(seconds)
    return f"{hours:.0f} h {minutes:.3g} min" if minutes else f"{hours:.0f} h"


def is_numeric(rows: Sequence[Sequence[object]], column: int) -> bool:
    return any(isinstance(row[column], int | float) for row in rows)


def _as_text(value: Any, shown: bool = False) -> Any:
    if isinstance(value, dict):
        return {key: _as_text(item, key in _SHOWN) for key, item in value.items()}
    if isinstance(value, list):
        return [_as_text(item, shown) for item in value]
    if shown and isinstance(value, str):
        return html.escape(value, quote=False).replace("\n", "<br>")
    return value
