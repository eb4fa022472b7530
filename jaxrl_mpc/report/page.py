"""The parts of an HTML page. These functions escape the plain text that they are given."""

import base64
from collections.abc import Iterable, Mapping, Sequence
from html import escape

from jaxrl_mpc.process.signals import Signal
from jaxrl_mpc.report.charts import HEIGHT, WIDTH, Chart, Pen

Rows = list[list[str]]
"""A table whose first row is its header."""

_OPEN_CHARTS, _OPEN_ROWS = 6, 16

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff;
  max-width: 72rem; margin: 0 auto; padding: 1.5rem 1rem 3rem; overflow-wrap: anywhere }
h1 { font-size: 1.7rem; margin: 0 }
h2 { font-size: 1.2rem; margin: 2rem 0 .3rem; padding-top: .8rem; border-top: 1px solid #ddd }
p { margin: .3rem 0 .7rem; color: #555; max-width: 52rem }
.table { overflow-x: auto; margin: .7rem 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal }
th, td { padding: .25rem .8rem; text-align: right; border-bottom: 1px solid #e6e6e6 }
tr > :first-child { text-align: left; padding-left: 0 }
td { white-space: nowrap }
thead th { border-bottom: 2px solid #bbb; vertical-align: bottom }
tbody th { font-weight: 500; white-space: nowrap }
.warnings { background: #fff6e5; border-left: 4px solid #e69f00; padding: .6rem 1rem .6rem 2rem }
.legend { display: flex; flex-wrap: wrap; gap: .1rem 1.2rem; font-size: .9rem; margin: .4rem 0 }
.legend i { display: inline-block; width: 1.6rem; margin-right: .4rem; vertical-align: middle }
.charts { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(20rem, 100%), 1fr));
  gap: .6rem 1rem; margin: .6rem 0 }
figure { margin: 0; break-inside: avoid }
figcaption { font-size: .9rem; font-weight: 600 }
img { width: 100%; height: auto; display: block }
summary { cursor: pointer; color: #0072b2 }
"""


def page(title: str, *parts: str) -> str:
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<link rel="icon" href="data:,">\n<title>{escape(title)}</title>\n'
        f"<style>{_STYLE}</style>\n</head>\n<body>\n<h1>{escape(title)}</h1>\n"
        + "\n".join(filter(None, parts))
        + "\n</body>\n</html>\n"
    )


def label(signal: Signal) -> str:
    """Return a signal's name and unit as plain text."""
    return f"{signal.name} ({signal.unit})" if signal.unit else signal.name


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def section(heading: str, explanation: str, *parts: str) -> str:
    """Return a section with a heading, or an empty string if all its parts are empty."""
    head = f"<h2>{escape(heading)}</h2>", explanation and paragraph(explanation)
    return "\n".join([*head, *parts]) if any(parts) else ""


def folded(summary: str, content: str) -> str:
    """Return content that stays collapsed until the reader clicks on `summary`."""
    return f"<details><summary>{escape(summary)}</summary>\n{content}</details>"


def warning_list(messages: Iterable[str]) -> str:
    items = "".join(f"<li>{escape(message)}</li>" for message in messages)
    return items and f'<ul class="warnings">{items}</ul>'


def table(rows: Rows) -> str:
    """Return a table. In a long one, all but the first rows start collapsed."""
    header, *body = rows

    def html(lines: Rows) -> str:
        head = "".join(f'<th scope="col">{escape(cell)}</th>' for cell in header)
        cells = (
            f'<tr><th scope="row">{escape(first)}</th>'
            + "".join(f"<td>{escape(cell)}</td>" for cell in rest)
            + "</tr>\n"
            for first, *rest in lines
        )
        content = f"<thead><tr>{head}</tr></thead>\n<tbody>{''.join(cells)}</tbody>"
        return f'<div class="table"><table>{content}</table></div>' if lines else ""

    if len(body) <= 1.5 * _OPEN_ROWS:
        return html(body)
    rest = body[_OPEN_ROWS:]
    return html(body[:_OPEN_ROWS]) + folded(f"{len(rest)} more", html(rest))


def charts(items: Sequence[Chart], legend: Mapping[str, Pen] | None = None) -> str:
    """Return a grid of charts under one legend. If there are many, most start collapsed."""
    if not items:
        return ""
    keys = "".join(
        f'<span><i style="border-top: 3px {pen.style} {pen.colour}"></i>{escape(name)}</span>'
        for name, pen in (legend or {}).items()
    )
    shown = len(items) if len(items) <= 2 * _OPEN_CHARTS else _OPEN_CHARTS
    rest = folded(f"{len(items) - shown} more", _grid(items[shown:])) if items[shown:] else ""
    return (keys and f'<div class="legend">{keys}</div>') + _grid(items[:shown]) + rest


def _grid(items: Sequence[Chart]) -> str:
    size = f'width="{WIDTH * 100:.0f}" height="{HEIGHT * 100:.0f}"'
    figures = (
        f"<figure><figcaption>{escape(chart.title)}</figcaption>"
        f'<img alt="Chart of {escape(chart.title)}" {size} '
        f'src="data:image/svg+xml;base64,{base64.b64encode(chart.svg()).decode()}"></figure>\n'
        for chart in items
    )
    return f'<div class="charts">{"".join(figures)}</div>'
