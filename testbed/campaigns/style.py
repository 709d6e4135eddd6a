"""One look for every figure: a journal column wide, and readable in grey."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from threading import RLock
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from testbed.campaigns._curves import figure_rows
from testbed.campaigns.tables import write_table

__all__ = ["BOUND", "COLUMN", "PAGE", "line_style", "paper_style", "save_figure"]

COLUMN = (3.5, 2.8)
"""Inches: one column of an IEEE journal."""
PAGE = (7.16, 2.8)
"""Inches: both columns."""
BOUND: dict[str, Any] = {"color": "black", "linestyle": "-", "linewidth": 0.9}

# Okabe and Ito's colours and two of Tol's, which colour-blind readers can tell apart.
_COLOURS = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#555555",
    "#E69F00",
    "#56B4E9",
    "#882255",
    "#999933",
)
_MARKERS = ("o", "s", "^", "v", "x", "D", "P", "*", "<")
# These keep their styles, whatever else is registered.
_RECEIVERS = ("joint", "paper", "conventional", "ignore", "genie")
_SETTINGS: dict[Any, Any] = {
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.linewidth": 0.6,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "0.88",
    "grid.linewidth": 0.4,
    "xtick.direction": "in",
    "ytick.direction": "in",
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "legend.fontsize": 7.5,
    "legend.edgecolor": "0.8",
    "legend.fancybox": False,
    "legend.labelspacing": 0.25,
    "lines.linewidth": 1.0,
    "lines.markersize": 4,
    "lines.markeredgewidth": 0.8,
    "errorbar.capsize": 1.5,
    "figure.figsize": COLUMN,
    "figure.constrained_layout.use": True,
    "savefig.dpi": 300,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
}
_drawing = RLock()


@contextmanager
def paper_style() -> Iterator[None]:
    """Draw and save inside this. Matplotlib's settings are global, so threads take turns."""
    with _drawing, matplotlib.rc_context(_SETTINGS):
        yield


def line_style(series: str | int, among: Sequence[str] = ()) -> dict[str, Any]:
    """Colour and marker of a receiver, the same in every figure, or of the n-th of other series.

    `among` is all the receivers being compared. It tells a user's own apart from each other.
    """
    if isinstance(series, str):
        series = list(dict.fromkeys([*_RECEIVERS, *among, series])).index(series)
    return {
        "color": _COLOURS[series % len(_COLOURS)],
        "marker": _MARKERS[series % len(_MARKERS)],
        "markerfacecolor": "none",
    }


def remark(ax: Axes, text: str) -> None:
    """A figure leaves the report and goes into a paper, so it says for itself what it rests on."""
    ax.set_title(text, loc="right", fontsize=7, color="0.35", pad=3)


def save_figure(figure: Figure, stem: Path) -> tuple[Path, Path]:
    """Write `stem`.png and `stem`.pdf, and the points of its labelled lines as `stem`.csv."""
    png, pdf = (stem.with_name(f"{stem.name}.{kind}") for kind in ("png", "pdf"))
    write_table(stem.parent, stem.name, figure_rows(figure), as_json=False)
    _thin_ticks(figure)
    # Laid out once, here. With an engine attached, saving draws everything twice.
    if (engine := figure.get_layout_engine()) is not None:
        engine.execute(figure)
    with matplotlib.rc_context({"figure.constrained_layout.use": False}):
        figure.set_layout_engine(None)
    figure.savefig(png)
    figure.savefig(pdf, metadata={"CreationDate": None})
    return png, pdf


def _thin_ticks(figure: Figure) -> None:
    """Minor ticks take most of a logarithmic plot's time, and over many decades they only blur."""
    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis):
            low, high = sorted(axis.get_view_interval())
            if axis.get_scale() == "log" and high > 1e3 * low:
                axis.set_minor_locator(NullLocator())
