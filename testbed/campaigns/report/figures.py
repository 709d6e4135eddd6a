"""The report's figures: BER and MSE against the measured SNR and against the swept setting."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from numpy.typing import NDArray

from testbed.campaigns.points import describe
from testbed.campaigns.report.timeline import Timeline, draw_timeline
from testbed.campaigns.style import BOUND, COLUMN, line_style, paper_style, save_figure
from testbed.campaigns.tables import Row
from testbed.protocol.campaigns import Campaign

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
    "pilots": ("Pilots", 1.0),
    "constellation": ("Constellation", 1.0),
    "relay_mode": ("Relay mode", 1.0),
}
# Each quantity's axis label, and its name in a caption.
_QUANTITIES = {
    "ber": ("BER", "BER"),
    "mse_h": (r"MSE of $\mathbf{h}$", "MSE of the first hop"),
    "mse_g": (r"MSE of $\mathbf{g}$", "MSE of the second hop"),
    "mse_phase": (r"MSE of CFO and phase noise (rad$^2$)", "MSE of the phase track"),
    "mse_combined": ("MSE of the two-hop channel", "MSE of both hops as one channel"),
}
_MOST_OVERLAID = 4
_MOST_SHEETS = 12


@dataclass(frozen=True)
class Plot:
    """A figure that has been saved, as a PNG and a PDF."""

    png: Path
    caption: str
    section: str
    wide: bool = False


@dataclass(frozen=True)
class _Curve:
    label: str
    style: dict[str, Any]
    rows: Sequence[Row]
    has_bound: bool


def draw_figures(
    campaign: Campaign, points: Sequence[Row], timeline: Timeline, folder: Path
) -> tuple[list[Plot], int]:
    """Save every figure. Also returns how many combinations of settings were too many to draw."""
    swept = campaign.plan.sweep.axes
    # A gain if there is one, since it moves the SNR; else the longest axis, and numbers first.
    main = max(
        swept,
        key=lambda name: (
            len(swept[name]) > 1,
            "gain" in name,
            not isinstance(swept[name][0], str),
            len(swept[name]),
        ),
        default=None,
    )
    others = [name for name in swept if name != main and len(swept[name]) > 1]
    sheets = _sheets(points, others)
    by_gain = main is not None and "gain" in main and "." not in main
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
                    figure = _figure(curves, x, y, joined=by_gain or x != _SNR)
                    if figure is not None:
                        stem = x.removeprefix("measured_").replace(".", "_")
                        name = f"{y}_vs_{stem}" + f"_{number}" * bool(title)
                        png, _ = save_figure(figure, folder / name)
                        plots.append(Plot(png, _QUANTITIES[y][1], section))
        if (figure := draw_timeline(timeline)) is not None:
            png, _ = save_figure(figure, folder / "timeline")
            plot = Plot(png, "Each capture, in the order made", "Over time", wide=True)
            plots.insert(len(plots) if main else 0, plot)
    return plots, max(len(sheets) - _MOST_SHEETS, 0)


def _axis(name: str) -> tuple[str, float]:
    """A setting of the simulated air goes by its own name."""
    return _AXES.get(name) or (f"Simulated {name.removeprefix('simulation.')}", 1.0)


def _quantities(points: Sequence[Row]) -> list[str]:
    """The combined channel stands in where the hops could not be told apart."""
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
                _Curve(title.replace("constellation = ", ""), line_style(n), rows, True)
                for n, (title, group) in enumerate(groups.items())
                for rows in group.values()
            ]
        }
    return {
        title: [
            _Curve(name, line_style(name, list(group)), rows, has_bound=n == 0)
            for n, (name, rows) in enumerate(group.items())
        ]
        for title, group in groups.items()
    }


def _figure(curves: Sequence[_Curve], x: str, y: str, joined: bool) -> Figure | None:
    rows = [row for curve in curves for row in curve.rows if row[x] is not None]
    if not any(row["bits"] if y == "ber" else row[y] for row in rows):
        return None
    figure = Figure(figsize=(COLUMN[0], COLUMN[1] + 0.3))
    ax = figure.subplots()
    ax.set(xlabel=_axis(x)[0], ylabel=_QUANTITIES[y][0], yscale="log")
    joined = joined and not isinstance(rows[0][x], str)
    keys: dict[str, Line2D] = {}
    extras: dict[str, Line2D] = {}
    levels: list[float] = []
    for curve in curves:
        keys[curve.label] = Line2D([], [], **curve.style, linestyle="-" if joined else "")
    for curve in reversed(curves):  # the first receiver ends on top
        levels += _draw(ax, curve, x, y, joined, extras)
    # Limits from the estimates: an interval may reach down to nothing.
    ax.set_ylim(min(levels) / 4, min(max(levels) * 4, 1.0 if y == "ber" else np.inf))
    if x == "added_phase_noise":
        least = min(row[x] for row in rows if row[x]) if any(row[x] for row in rows) else 1.0
        if all(row[x] for row in rows):
            ax.set_xscale("log")
        else:
            ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(least)), linscale=0.6)
            ax.autoscale(axis="x")
    elif isinstance(rows[0][x], str):
        ax.margins(x=0.3)
    elif x == _SNR and np.ptp(ax.get_xlim()) < 4:
        ax.set_xlim(np.mean(ax.get_xlim()) + np.array([-2, 2]))

    keys |= extras
    figure.legend(
        keys.values(),
        keys.keys(),
        loc="outside lower center",
        ncols=3 if max(map(len, keys)) < 20 else 2,
        frameon=False,
        columnspacing=1.0,
    )
    # A figure leaves the report and goes into a paper, so it says for itself what it rests on.
    remarks = ["simulated radios"] if any(row["simulated"] for row in rows) else []
    if y != "ber":
        references = sorted({row["mse_reference"] for row in rows if row["mse_reference"]})
        remarks.append(f"reference: {', '.join(references)}")
    ax.set_title("; ".join(remarks), loc="right", fontsize=7, color="0.35", pad=3)
    return figure


def _draw(
    ax: Axes, curve: _Curve, x: str, y: str, joined: bool, keys: dict[str, Line2D]
) -> list[float]:
    """Draw one curve with its twin and bound, add to the legend's `keys`, and return its levels."""
    rows = [row for row in curve.rows if row[x] is not None]
    if rows and isinstance(rows[0][x], str):
        at = np.array([row[x] for row in rows])
    else:
        # In the order of the gain, so that the curve doubles back where clipping lowers the SNR.
        order = ("source_gain_db", "relay_gain_db") if x == _SNR else (x,)
        rows.sort(key=lambda row: [row[name] for name in order])
        at = np.array([row[x] for row in rows]) / _axis(x)[1]
    levels: list[float] = []

    def column(name: str) -> NDArray[np.float64]:
        """Zero has no place on a logarithmic axis."""
        return np.array([row[name] or np.nan for row in rows], dtype=float)

    def mark(label: str, values: NDArray[np.float64], **style: Any) -> None:
        if np.isfinite(values).any():
            style = {"color": curve.style["color"], "linestyle": "", **style}
            ax.plot(at, values, **style)
            style["color"] = "black"
            keys.setdefault(label, Line2D([], [], **style))
            levels.extend(values[np.isfinite(values)])

    value, low, high = column(y), np.nan_to_num(column(f"{y}_low")), column(f"{y}_high")
    spread = [np.where(np.isnan(high), np.nan, value - low).clip(0), (high - value).clip(0)]
    ax.errorbar(at, value, spread, **curve.style, linestyle="-" if joined else "", elinewidth=0.6)
    levels.extend(value[np.isfinite(value)])
    dashes = "--" if joined else ""
    mark("simulated twin", column(f"twin_{y}"), linestyle=dashes, marker="+", linewidth=0.7)
    if y == "ber":
        clean = [row["bits"] > 0 and not row["bit_errors"] for row in rows]
        mark(
            "no errors: limit", np.where(clean, high, np.nan), marker=r"$\downarrow$", markersize=7
        )
        missed = [row["packets_missed"] > 0 for row in rows]
        with_missed = np.where(missed, column("ber_with_missed"), np.nan)
        mark("with missed packets", with_missed, marker=".")
    elif curve.has_bound:
        bound = BOUND if joined else BOUND | {"linestyle": "", "marker": "_", "markersize": 9}
        mark("HCRLB", column(y.replace("mse", "hcrlb")), **bound)
    return levels
