"""Estimates with error bars on a logarithmic axis, and the numbers behind any figure."""

from collections.abc import Iterator
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.path import Path
from numpy.typing import ArrayLike

from testbed.phy.arrays import RealArray

# A bar at the limit, and an arrow down from it.
_ARROW = Path(
    [(-0.35, 0), (0.35, 0), (0, 0), (0, -1), (-0.25, -0.6), (0, -1), (0.25, -0.6)],
    [Path.MOVETO, Path.LINETO] * 2 + [Path.MOVETO, Path.LINETO, Path.LINETO],
)
UPPER_LIMIT: dict[str, Any] = {
    "marker": _ARROW,
    "markersize": 15,
    "markerfacecolor": "none",
    "linestyle": "",
}
_DEEPEST_BAR = 10
_MARGIN = 0.07
_limits: WeakKeyDictionary[Line2D, tuple[RealArray, RealArray]] = WeakKeyDictionary()


def draw_estimates(
    ax: Axes, x: Any, values: ArrayLike, low: ArrayLike, high: ArrayLike, **style: Any
) -> None:
    """A curve whose bars `finish_axes` will add. NaN is a figure that cannot be had."""
    (line,) = ax.plot(x, np.asarray(values, float), **style)
    _limits[line] = np.asarray(low, float), np.asarray(high, float)


def finish_axes(ax: Axes, ceiling: float = np.inf) -> None:
    """Draw every bar, and set a range that holds them all.

    On a logarithmic axis a bar may reach down to nothing. It then ends in an arrowhead, a decade
    under the lowest point.
    """
    lines, log = list(ax.lines), ax.get_yscale() == "log"
    levels = np.concatenate([[], *(np.asarray(line.get_ydata(), float) for line in lines)])
    levels = levels[np.isfinite(levels) & ((levels > 0) | (not log))]
    if not levels.size:
        return
    floor = levels.min() / _DEEPEST_BAR if log else levels.min() - 10 * np.log10(_DEEPEST_BAR)
    for line in lines:
        if line in _limits:
            (x, y), (low, high) = line.get_xydata().T, _limits[line]  # type: ignore[union-attr]
            shown = np.isfinite(y + high)
            cut, foot = ~(low >= floor)[shown], np.fmax(low, floor)[shown]
            x, top, colour = x[shown], high[shown], line.get_color()
            ax.vlines(x, foot, top, color=colour, linewidth=0.6)
            ends: dict[str, Any] = {"color": colour, "markersize": 3, "markeredgewidth": 0.6}
            ax.plot(np.r_[x, x[~cut]], np.r_[top, foot[~cut]], "_", **ends)
            ax.plot(x[cut], foot[cut], "v", **ends)
            levels = np.r_[levels, foot, top]
    if log:
        bottom, peak = np.log10([levels.min(), levels.max()])
        pad = max(_MARGIN * (peak - bottom), (1.1 - peak + bottom) / 2)
        ax.set_ylim(10 ** (bottom - pad), min(10 ** (peak + pad), ceiling))


def figure_rows(figure: Figure) -> Iterator[dict[str, Any]]:
    """A row for each point of each labelled line."""
    for ax in figure.axes:
        shared = [other.get_xlabel() for other in ax.get_shared_x_axes().get_siblings(ax)]
        names = {"panel": ax.get_title(), "x_axis": max(shared), "y_axis": ax.get_ylabel()}
        names = {key: " ".join(text.split()) for key, text in names.items()}
        for line in ax.lines:
            if (label := str(line.get_label())).startswith("_"):
                continue
            xs, ys = np.asarray(line.get_xdata()).tolist(), np.asarray(line.get_ydata(), float)
            low, high = _limits.get(line, (ys * np.nan,) * 2)
            series = {"series": label.replace(r"\$", "$")}
            for x, y, *ends in zip(xs, ys.tolist(), low.tolist(), high.tolist(), strict=True):
                if np.isfinite(y):
                    yield names | series | {"x": x, "y": y, "low": ends[0], "high": ends[1]}


def plain(name: str) -> str:
    """A user's name as a label: Matplotlib reads $ as mathematics, and hides what starts with _."""
    return " " * name.startswith("_") + name.replace("$", r"\$")
