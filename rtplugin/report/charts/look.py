"""What all charts share."""

from collections.abc import Sequence
from dataclasses import asdict
from html import escape
from typing import Any

from rtplugin.report.content import INK, RULE, Cell, LineStyle

Json = dict[str, Any]


def literal(text: str) -> str:
    """Plotly reads tags and entities in any text. Never put the result in a template, which reads `%{}`."""
    return escape(text, quote=False)


def stroke(style: LineStyle, width_px: int) -> Json:
    return {"color": style.colour, "width": width_px, "dash": "dash" if style.dashed else "solid"}


def chart_data(traces: Sequence[Json], frame: Json, switches: Sequence[Cell], kept: int = 0) -> Json:
    """A trace's `meta` lists the switches that show it. "None" spares the first `kept` of them."""
    listed = [
        {"text": cell.text, "style": cell.style and asdict(cell.style), "isKept": number < kept}
        for number, cell in enumerate(switches)
    ]
    return {"figure": {"data": traces, "layout": frame}, "switches": listed}


def axis(title: str, start: float, stop: float, **settings: Any) -> Json:
    return {
        "title": {"text": title, "standoff": 6},
        "range": [float(start), float(stop)],
        "gridcolor": RULE,
        "linecolor": RULE,
        "tickfont": {"color": INK["muted"]},
        "zeroline": False,
        **settings,
    }


def layout(height_px: int, right_px: int, **settings: Any) -> Json:
    return {
        "height": height_px,
        "margin": {"l": 68, "r": right_px, "t": 28, "b": 44},
        "font": {"family": "system-ui, sans-serif", "size": 13, "color": INK["plain"]},
        "hoverlabel": {"bgcolor": "white", "font": {"color": INK["plain"]}, "align": "left"},
        "hovermode": "closest",
        "showlegend": False,
        **settings,
    }
