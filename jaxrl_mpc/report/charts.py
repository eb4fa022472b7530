"""Small charts as SVG. Titles and legends are left to the page, where they stay plain text."""

import io
from dataclasses import dataclass
from typing import Any, Literal

import matplotlib
import numpy as np
from jaxtyping import ArrayLike, Float
from matplotlib import ticker
from matplotlib.figure import Figure

# Mostly Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
BLUE, ORANGE, RED = "#0072b2", "#e69f00", "#d55e00"
PALE_GREEN, GREY, BLACK = "#8fd6bd", "#8c8c8c", "#222222"
PALETTE = (BLUE, ORANGE, "#cc79a7", "#56b4e9", RED, "#7b5ea7", "#8a6d1b")
WIDTH, HEIGHT = 4.0, 2.35  # inches

_MOST_POINTS = 1200
_BROAD = 2.0  # Lines at least this wide are drawn behind the others.
_STYLE: Any = {
    "svg.fonttype": "none",
    "svg.hashsalt": "jaxrl-mpc",
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.grid": True,
    "axes.xmargin": 0.01,
    "axes.formatter.limits": (-4, 6),
    "grid.color": "#ebebeb",
}


@dataclass(frozen=True)
class Pen:
    """How a line looks, in a chart and in a legend."""

    colour: str
    style: Literal["solid", "dashed", "dotted"] = "solid"
    width: float = 1.4


def time_axis(seconds: Float[ArrayLike, " points"]) -> tuple[np.ndarray, str]:
    """Return the times since the first one, in a convenient unit, and the axis's label."""
    since = np.asarray(seconds, float) - np.nanmin(np.asarray(seconds, float))
    units = {"days": 86400, "h": 3600, "min": 60}
    unit = next((name for name, size in units.items() if np.nanmax(since) >= 5 * size), "s")
    return since / units.get(unit, 1), f"time ({unit})"


class Chart:
    """A chart that collects lines, and draws them when `svg` is called."""

    def __init__(self, title: str, x: ArrayLike, x_label: str, *, log: bool = False) -> None:
        self.title, self._x, self._x_label, self._log = title, np.asarray(x), x_label, log
        self._lines: list[tuple[np.ndarray, Pen]] = []
        self._bands: list[tuple[np.ndarray, np.ndarray, Pen]] = []
        self._levels: list[tuple[float, Pen]] = []
        self._dots: list[tuple[np.ndarray, np.ndarray, Pen]] = []

    def line(self, values: Float[ArrayLike, " points"], pen: Pen) -> "Chart":
        values = np.asarray(values, float)
        self._lines.append((np.where(np.isfinite(values), values, np.nan), pen))
        return self

    def dots(self, x: np.ndarray, values: np.ndarray, pen: Pen) -> "Chart":
        """Add single points, which have their own x values."""
        self._dots.append((x, values, pen))
        return self

    def band(self, runs: Float[ArrayLike, "runs points"], pen: Pen) -> "Chart":
        """Add the median of several runs, and their range. A run is NaN after it has ended."""
        known = np.ma.masked_invalid(np.asarray(runs, float))
        if len(known) > 1:
            self._bands.append((known.min(0).filled(np.nan), known.max(0).filled(np.nan), pen))
        return self.line(np.ma.filled(np.ma.median(known, axis=0), np.nan), pen)

    def level(self, value: float, pen: Pen) -> "Chart":
        """Add a horizontal line."""
        if np.isfinite(value):
            self._levels.append((value, pen))
        return self

    def limits(self, lower: float, upper: float, pen: Pen) -> "Chart":
        """Add each limit that the lines come near. A distant limit would flatten the lines."""
        values = self._values()
        for limit in (lower, upper) if values.size else ():
            reach = max(0.5 * np.ptp(values), 1e-3 * abs(limit))
            if values.min() - reach <= limit <= values.max() + reach:
                self.level(limit, pen)
        return self

    def _values(self) -> np.ndarray:
        values = np.concatenate([np.zeros(0), *(line for line, _ in self._lines)])
        return values[np.isfinite(values)]

    def svg(self) -> bytes:
        # A user's matplotlibrc, which may ask for LaTeX or a dark theme, is ignored.
        defaults = {k: v for k, v in matplotlib.rcParamsDefault.items() if k != "backend"}
        with matplotlib.rc_context(defaults | _STYLE):
            figure, content = Figure((WIDTH, HEIGHT)), io.BytesIO()
            self._draw(figure.add_axes((0.15, 0.19, 0.82, 0.73)))
            figure.savefig(content, format="svg", metadata={"Date": None, "Creator": None})
        return content.getvalue()

    def _draw(self, axes: Any) -> None:
        for low, high, pen in self._bands:
            (x, low), (_, high) = _thinned(self._x, low, "low"), _thinned(self._x, high, "high")
            axes.fill_between(x, low, high, color=pen.colour, alpha=0.18, linewidth=0)
        for values, pen in sorted(self._lines, key=lambda line: line[1].width < _BROAD):
            marker = "o" if len(values) <= 3 else ""
            style = {"color": pen.colour, "linestyle": pen.style, "linewidth": pen.width}
            axes.plot(*_thinned(self._x, values, "both"), marker=marker, markersize=3, **style)
        for x, values, pen in self._dots:
            axes.plot(*_thinned(x, values, "both"), ".", color=pen.colour, markersize=4)
        for value, pen in self._levels:
            axes.axhline(value, color=pen.colour, linestyle=pen.style, linewidth=pen.width)
        axes.set_xlabel(self._x_label)
        whole = np.issubdtype(self._x.dtype, np.integer)
        ticks = ticker.MaxNLocator(6, integer=whole, min_n_ticks=1, steps=[1, 2, 5])
        axes.xaxis.set_major_locator(ticks)
        values = self._values()
        if self._log and values.size and 0 < 20 * values.min() < values.max():
            axes.set_yscale("log")
            if values.max() < 1000 * values.min():
                axes.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 3)))
            axes.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
            axes.yaxis.set_minor_formatter(ticker.NullFormatter())
            return
        low, high = axes.get_ylim()
        # Rounding noise in a constant signal must not fill the chart.
        if (missing := 1e-3 * max(abs(low), abs(high)) - (high - low)) > 0:
            axes.set_ylim(low - missing / 2, high + missing / 2)
        axes.yaxis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5]))
        axes.yaxis.set_major_formatter(ticker.ScalarFormatter(useOffset=False))


def _thinned(
    x: np.ndarray, y: np.ndarray, keep: Literal["low", "high", "both"]
) -> tuple[np.ndarray, np.ndarray]:
    """Reduce a long line to the extremes of short intervals, which keeps its peaks."""
    if len(x) <= _MOST_POINTS:
        return x, y
    starts = np.linspace(0, len(x), _MOST_POINTS // 2, endpoint=False).astype(int)
    low, high = np.fmin.reduceat(y, starts), np.fmax.reduceat(y, starts)
    if keep == "both":
        return x[starts].repeat(2), np.column_stack([low, high]).ravel()
    return x[starts], low if keep == "low" else high
