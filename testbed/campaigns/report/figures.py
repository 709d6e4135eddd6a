"""The report's figures: BER and MSE against the measured SNR and against the swept setting."""

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from testbed.campaigns._curves import UPPER_LIMIT, draw_estimates, finish_axes, plain
from testbed.campaigns.points import describe, show_value
from testbed.campaigns.report._comparison import snr_axis
from testbed.campaigns.report._spectrum import draw_spectrum
from testbed.campaigns.report.summary import Summary
from testbed.campaigns.report.timeline import Timeline, draw_timeline
from testbed.campaigns.style import BOUND, COLUMN, line_style, paper_style, remark, save_figure
from testbed.campaigns.tables import Row

_SNR = "measured_snr_db"
# Each axis's label, and what divides its values.
_AXES = {
    _SNR: ("Measured SNR (dB)", 1.0),
    "source_gain_db": ("Source gain (dB)", 1.0),
    "relay_gain_db": ("Relay gain (dB)", 1.0),
    "added_phase_noise": (r"Added phase noise $\sigma_\Delta^2$ (rad$^2$)", 1.0),
    "frequency_hz": ("First hop's frequency (MHz)", 1e6),
    "offset_hz": ("Relay offset (MHz)", 1e6),
    "sample_rate_hz": ("Sample rate (MS/s)", 1e6),
    "relay_rx_gain_db": ("Relay's receive gain (dB)", 1.0),
    "destination_gain_db": ("Destination's receive gain (dB)", 1.0),
    "added_cfo_hz": ("Added CFO (kHz)", 1e3),
    "carriers": ("Subcarriers", 1.0),
    "cp": ("Cyclic prefix (samples)", 1.0),
    "gap": ("Gap between packets (samples)", 1.0),
    "h_taps": ("Taps fitted to the first hop", 1.0),
    "g_taps": ("Taps fitted to the second hop", 1.0),
}
# Each quantity's axis label, and its name in a caption.
_QUANTITIES = {
    "ber": ("BER", "BER"),
    "mse_h": (r"MSE of $\mathbf{h}$", "MSE of the first hop"),
    "mse_g": (r"MSE of $\mathbf{g}$", "MSE of the second hop"),
    "mse_phase": (r"MSE of CFO and phase noise (rad$^2$)", "MSE of the phase track"),
    "mse_combined": ("MSE of the whole channel", "MSE of the channel from source to destination"),
}
_MOST_OVERLAID = 4
_MOST_SHEETS = 12


@dataclass(frozen=True)
class Plot:
    """A figure that has been saved, as a PNG and a PDF."""

    png: Path
    caption: str
    section: str


@dataclass(frozen=True)
class _Curve:
    label: str
    style: dict[str, Any]
    rows: Sequence[Row]
    has_bound: bool


def draw_figures(
    summary: Summary, points: Sequence[Row], timeline: Timeline, folder: Path
) -> tuple[list[Plot], int]:
    """Save every figure. Also returns how many combinations of settings were too many to draw."""
    swept = summary.campaign.plan.sweep.axes
    moves_snr = snr_axis(summary.campaign.plan)
    # The axis that moves the SNR; else the longest axis, and numbers first.
    main = max(
        swept,
        key=lambda name: (
            len(swept[name]) > 1,
            name == moves_snr,
            not isinstance(swept[name][0], str),
            len(swept[name]),
        ),
        default=None,
    )
    others = [name for name in swept if name != main and len(swept[name]) > 1]
    sheets = _sheets(points, others)
    by_gain = moves_snr is not None
    axes = [_SNR]
    if main is not None and len(swept[main]) > 1:
        axes.insert(by_gain, main.replace("_relative", ""))

    plots = []
    with paper_style():
        for number, (title, curves) in enumerate(list(sheets.items())[:_MOST_SHEETS], 1):
            for x in axes:
                label = _axis(x)[0].partition(" (")[0].partition(" $")[0]
                against = label[0].lower() + label[1:]
                section = f"Against {against}" + (f", with {title}" if title else "")
                for y in _quantities(points):
                    figure = _figure(
                        curves,
                        x,
                        y,
                        joined=by_gain or x != _SNR,
                        order=moves_snr if x == _SNR else x,
                        title=title,
                    )
                    if figure is not None:
                        stem = x.removeprefix("measured_").replace(".", "_")
                        name = f"{y}_vs_{stem}" + f"_{number}" * bool(title)
                        png, _ = save_figure(figure, folder / name)
                        plots.append(Plot(png, _QUANTITIES[y][1], section))
        if (figure := draw_timeline(timeline)) is not None:
            png, _ = save_figure(figure, folder / "timeline")
            plot = Plot(png, "Each capture, in the order made", "Over time")
            plots.insert(len(plots) if main else 0, plot)
        if (figure := draw_spectrum(summary, points)) is not None:
            png, _ = save_figure(figure, folder / "phase_noise")
            plots.append(Plot(png, "All oscillators together, at the best SNR", "Phase noise"))
    return plots, max(len(sheets) - _MOST_SHEETS, 0)


def _axis(name: str) -> tuple[str, float]:
    """A setting of the simulated air goes by its own name."""
    if name.startswith("simulation."):
        return f"Simulated {name.removeprefix('simulation.')}", 1.0
    return _AXES.get(name) or (name.replace("_", " ").capitalize(), 1.0)


def _quantities(points: Sequence[Row]) -> list[str]:
    """The combined channel stands in where there is one hop, or two that cannot be told apart."""
    apart = all(row["mse_h"] is not None for row in points if row["mse_combined"] is not None)
    return [name for name in _QUANTITIES if name != "mse_combined" or not apart]


def _sheets(points: Sequence[Row], others: Sequence[str]) -> dict[str, list[_Curve]]:
    """The curves of each set of figures, by the settings that the set holds fixed."""
    groups: dict[str, dict[str, list[Row]]] = defaultdict(lambda: defaultdict(list))
    for row in points:
        title = describe({name: row[name] for name in others}) if others else ""
        groups[title][row["receiver"]].append(row)
    if len({row["receiver"] for row in points}) == 1 and 1 < len(groups) <= _MOST_OVERLAID:
        return {
            "": [
                _Curve(
                    re.sub("(constellation|relay_mode) = ", "", title), line_style(n), rows, True
                )
                for n, (title, group) in enumerate(groups.items())
                for rows in group.values()
            ]
        }
    return {
        title: [
            _Curve(plain(name), line_style(name, list(group)), rows, has_bound=n == 0)
            for n, (name, rows) in enumerate(group.items())
        ]
        for title, group in groups.items()
    }


def _figure(
    curves: Sequence[_Curve], x: str, y: str, joined: bool, order: str | None, title: str
) -> Figure | None:
    """Points are joined in the `order` of a setting, so a curve doubles back if the SNR does."""
    rows = [row for curve in curves for row in curve.rows if row[x] is not None]
    if not any(row["bits"] if y == "ber" else row[y] for row in rows):
        return None
    figure = Figure()
    ax = figure.subplots()
    ax.set(xlabel=_axis(x)[0], ylabel=_QUANTITIES[y][0], yscale="log")
    named = isinstance(rows[0][x], str | bool)
    joined = joined and not named
    keys = {c.label: Line2D([], [], **c.style, linestyle="-" if joined else "") for c in curves}
    extras: dict[str, Line2D] = {}
    for curve in reversed(curves):  # the first receiver ends on top
        shown = [row for row in curve.rows if row[x] is not None]
        if order and not named:
            shown.sort(key=itemgetter(order))
        own_bounds = sum(each.has_bound for each in curves) > 1
        _draw(ax, replace(curve, rows=shown), x, y, joined, own_bounds, extras)
    finish_axes(ax, 1.0 if y == "ber" else np.inf)
    if x.endswith("phase_noise"):
        least = min(row[x] for row in rows if row[x]) if any(row[x] for row in rows) else 1.0
        if all(row[x] for row in rows):
            ax.set_xscale("log")
        else:
            ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(least)), linscale=0.6)
            ax.autoscale(axis="x")
    elif named:
        ax.margins(x=0.3)
    elif isinstance(rows[0][x], int):
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    elif x == _SNR and np.ptp(ax.get_xlim()) < 4:
        ax.set_xlim(np.mean(ax.get_xlim()) + np.array([-2, 2]))

    keys |= extras
    longest = max(map(len, keys))
    columns = 3 if longest < 19 else 2 if longest < 31 else 1
    figure.legend(
        keys.values(),
        keys.keys(),
        loc="outside lower center",
        ncols=columns,
        frameon=False,
        columnspacing=1.0,
    )
    remarks = ["simulated radios"] if any(row["simulated"] for row in rows) else []
    if y != "ber":
        references = sorted({row["mse_reference"] for row in rows if row["mse_reference"]})
        remarks.append(f"reference: {', '.join(references)}")
    lines = [*(title.split(", ") if title else []), "; ".join(remarks)]
    remark(ax, "\n".join(filter(None, lines)))
    figure.set_figheight(COLUMN[1] + 0.13 * (len(lines) - 1 + math.ceil(len(keys) / columns)))
    return figure


def _draw(
    ax: Axes, curve: _Curve, x: str, y: str, joined: bool, own_bounds: bool, keys: dict[str, Line2D]
) -> None:
    """Draw one curve with its twin and bound, and add to the legend's `keys`."""
    rows = curve.rows
    at = [
        show_value(x, row[x]) if isinstance(row[x], str | bool) else row[x] / _axis(x)[1]
        for row in rows
    ]

    def column(name: str) -> NDArray[np.float64]:
        """Zero has no place on a logarithmic axis."""
        return np.array([row[name] or np.nan for row in rows], dtype=float)

    def mark(label: str, values: NDArray[np.float64], shared: bool = False, **style: Any) -> None:
        if np.isfinite(values).any():
            style = {"color": "black", "linestyle": ""} | style
            keys.setdefault(label, Line2D([], [], **style))
            if not shared:
                style["color"], label = curve.style["color"], f"{curve.label}: {label}"
            ax.plot(at, values, label=label, **style)

    value, high = column(y), column(f"{y}_high")
    low = np.where(np.isnan(high), np.nan, np.nan_to_num(column(f"{y}_low")))
    line = {"linestyle": "-" if joined else "", "label": curve.label}
    draw_estimates(ax, at, value, low, high, **curve.style, **line)
    twin: dict[str, Any] = {"linestyle": "--" if joined else "", "marker": "+", "linewidth": 0.7}
    mark("twin" if y == "ber" else "twin (data-aided)", column(f"twin_{y}"), **twin)
    bound = BOUND if joined and len(rows) > 1 else {"marker": "_", "markersize": 9}
    if y == "ber":
        for prefix, label, fade in (("", "no errors: limit", 1), ("twin_", "twin's limit", 0.4)):
            clean = [row[f"{prefix}bits"] and not row[f"{prefix}bit_errors"] for row in rows]
            limits = np.where(clean, column(f"{prefix}ber_high"), np.nan)
            mark(label, limits, **UPPER_LIMIT, alpha=fade)
        missed = [row["packets_missed"] > 0 for row in rows]
        mark("with missed packets", np.where(missed, column("ber_with_missed"), np.nan), marker=".")
        if curve.has_bound:
            # Far below what the bits sent could show, it would only flatten the other curves.
            predicted = column("predicted_ber")
            predicted[predicted * column("bits") < 0.1] = np.nan
            look = bound | {"linestyle": ":"} if own_bounds and "marker" not in bound else bound
            mark("ideal, predicted", predicted, not own_bounds, **look)
    elif curve.has_bound:
        name = y.replace("mse", "hcrlb")
        mark("HCRLB", column(name), not own_bounds, **bound)
        look = bound | ({"marker": "1"} if "marker" in bound else {"linestyle": ":"})
        mark("twin's HCRLB", column(f"twin_{name}"), not own_bounds, **look)
