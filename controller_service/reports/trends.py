"""Trends stacked on one time axis."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from plotly import graph_objects as go

from controller_service.models.model import Array
from controller_service.reports.page import Page

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555")
SETPOINT = {"color": "#111111", "width": 1, "dash": "dash", "shape": "hv"}
LIMIT = {"color": "#c0392b", "width": 1, "dash": "dot", "shape": "hv"}
READING = {"color": "#b4bcc8", "width": 1}
MAX_POINTS = 3000  # in a line
_PANELS = 10  # in a figure
_HEIGHT, _GAP = 170, 45  # pixels


class Line(NamedTuple):
    name: str
    y: Array
    style: dict[str, Any]


class Panel(NamedTuple):
    title: str
    lines: list[Line]
    shaded: Array | None = None  # true where the background is grey


def solid(index: int, steps: bool = False) -> dict[str, Any]:
    return {"color": COLOURS[index % len(COLOURS)], "width": 1.6, "shape": "hv" if steps else "linear"}


def title(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def near_limits(values: Array, *limits: Array) -> list[Line]:
    """The limits that matter. One that is far away would flatten the trend."""
    seen = values[np.isfinite(values)]
    middle, reach = ((seen.max() + seen.min()) / 2, np.ptp(seen)) if len(seen) else (0, -1)
    return [
        Line("limit", np.where(np.isfinite(limit), limit, np.nan), LIMIT)
        for limit in limits
        if (np.abs(limit - middle) <= reach).any()
    ]


def draw(page: Page, x: Array, axis: str, panels: Sequence[Panel], marks: Sequence[float] = ()) -> None:
    """`x` holds numbers or datetime64. `marks` are vertical lines."""
    for first in range(0, len(panels), _PANELS):
        page.figure(_figure(x, axis, panels[first : first + _PANELS], marks))


def _figure(x: Array, axis: str, panels: Sequence[Panel], marks: Sequence[float]) -> Any:
    height = len(panels) * (_HEIGHT + _GAP)
    data: list[dict[str, Any]] = []
    axes, titles, named = {}, [], set()
    shapes = [
        {
            "type": "line",
            "x0": at,
            "x1": at,
            "yref": "paper",
            "y0": 0,
            "y1": 1,
            "line": READING,
            "layer": "below",
        }
        for at in marks[:100]
    ]
    for row, panel in enumerate(panels):
        number, top = str(row + 1) if row else "", 1 - (row * (_HEIGHT + _GAP) + _GAP) / height
        axes[f"yaxis{number}"] = {"domain": (max(top - _HEIGHT / height, 0), top), "zeroline": False}
        place = {"xref": "paper", "yref": "paper", "x": 0, "y": top, "xanchor": "left", "yanchor": "bottom"}
        titles.append({"text": panel.title, "showarrow": False, "font": {"size": 14}, **place})
        if panel.shaded is not None and panel.shaded.any():
            edges = np.flatnonzero(np.diff(panel.shaded.astype(int), prepend=0, append=0))
            for start, end in x[np.minimum(edges, len(x) - 1)].reshape(-1, 2)[:100].tolist():
                box = {"type": "rect", "x0": start, "x1": end, "yref": f"y{number} domain", "y0": 0, "y1": 1}
                shapes.append({**box, "fillcolor": "#eceff3", "line": {"width": 0}, "layer": "below"})
        for name, y, style in panel.lines:
            keep = _extremes(y)
            legend = {"name": name, "legendgroup": name, "showlegend": name not in named}
            data.append(
                {"x": x[keep], "y": y[keep], "yaxis": f"y{number}", "mode": "lines", "line": style, **legend}
            )
            named.add(name)
    layout = {
        "height": height + 90,
        "margin": {"l": 60, "r": 20, "t": 40, "b": 50},
        "xaxis": {"title": {"text": axis}, "anchor": f"y{len(panels)}" if len(panels) > 1 else "y"},
        "legend": {"orientation": "h", "x": 0, "y": 1, "yanchor": "bottom"},
        "hovermode": "x",
    }
    return go.Figure(data, {**layout, **axes, "annotations": titles, "shapes": shapes})


def _extremes(y: Array) -> Array:
    """The rows to draw: of a long line, each stretch's lowest and highest, so that no spike or gap is lost."""
    if len(y) <= MAX_POINTS:
        return np.arange(len(y))
    width = -(-2 * len(y) // MAX_POINTS)
    stretches = np.pad(y, (0, -len(y) % width), "edge").reshape(-1, width)
    gaps = np.isnan(stretches)
    picks = [np.where(gaps, np.inf, sign * stretches).argmin(axis=1) for sign in (1, -1)] + [
        gaps.argmax(axis=1)
    ]
    return np.unique(np.minimum(np.array(picks) + width * np.arange(len(stretches)), len(y) - 1))
