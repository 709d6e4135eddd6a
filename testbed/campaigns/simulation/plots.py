"""A sweep's figures: errors against both bounds, and BER."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from testbed.campaigns._curves import UPPER_LIMIT, draw_estimates, finish_axes, plain
from testbed.campaigns.simulation.points import QUANTITIES, Point, Results
from testbed.campaigns.style import BOUND, COLUMN, line_style, paper_style, save_figure
from testbed.phy.arrays import RealArray

_MOST_MISSED = 0.05
_PART = " - "
_NAMES = {"h": r"$\mathbf{h}$", "g": r"$\mathbf{g}$", "phase": "CFO plus phase noise"}


def draw_sweep(results: Results, folder: Path) -> None:
    """Write each quantity's error, and the BER, at each phase-noise level, as PNG, PDF and CSV."""
    with paper_style():
        for level in results.sweep.phase_noise:
            for quantity in QUANTITIES if _estimators(results, level) else ():
                figure = error_figure(results, quantity, level)
                save_figure(figure, folder / f"fig-mse-{quantity}-{_tag(level)}")
            if results.sweep.detect:
                save_figure(ber_figure(results, level), folder / f"fig-ber-{_tag(level)}")


def error_figure(results: Results, quantity: str, phase_noise: float) -> Figure:
    """Median error and bounds above; below, the mean of each trial's error over its own bound.

    The plain mean is left out because it does not settle: a faded first tap outweighs the rest.
    """
    figure = Figure(figsize=(COLUMN[0], 4.5))
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[2, 1])
    receivers = _estimators(results, phase_noise)
    if {"conventional", "ignore"} <= set(receivers):
        receivers.remove("ignore")  # it trains as `conventional` does
    for receiver in receivers:
        curve, style = (
            results.curve(receiver, phase_noise),
            line_style(receiver, results.sweep.names),
        )
        snr = _column(curve, "snr_db")
        label = "phase noise ignored" if receiver in ("conventional", "ignore") else plain(receiver)
        top.semilogy(snr, _column(curve, "mse_median", quantity), label=label, **style)
        middle, low, high = (
            _column(curve, f"excess{x}_db", quantity) for x in ("", "_low", "_high")
        )
        draw_estimates(bottom, snr, middle, low, high, label=label, **style)
    bound = BOUND | ({"marker": "_", "markersize": 14} if len(snr) == 1 else {})
    top.semilogy(snr, _column(curve, "hcrlb_median", quantity), label="HCRLB, tight", **bound)
    printed = bound | {"linestyle": "--"}
    top.semilogy(
        snr, _column(curve, "hcrlb_paper_median", quantity), label="HCRLB, paper", **printed
    )
    finish_axes(bottom)
    bottom.axhline(0, **BOUND)
    unit = r" (rad$^2$)" if quantity == "phase" else ""
    top.set(title=f"{_NAMES[quantity]}, {variance_label(phase_noise)}")
    top.set(ylabel=f"Median squared error{unit}")
    bottom.set(xlabel="SNR (dB)", ylabel="Mean of error /\ntight bound (dB)")
    _legend(figure, top)
    figure.align_ylabels()
    return figure


def ber_figure(results: Results, phase_noise: float) -> Figure:
    """BER against SNR, with 95% intervals."""
    figure = Figure(figsize=(COLUMN[0], COLUMN[1] + 0.4))
    axes = figure.subplots()
    for receiver in results.sweep.names:
        if curve := results.curve(receiver, phase_noise):
            _draw_ber(axes, curve, plain(receiver), line_style(receiver, results.sweep.names))
    points = [point for point in results.points if point.phase_noise == phase_noise]
    if any(point.ber == 0 for point in points):
        axes.plot([], [], color="0.3", label="no errors: limit", **UPPER_LIMIT)
    if any(point.packets_missed for point in points):
        axes.plot([], [], ":.", color="0.3", label="with missed packets")
    link = results.sweep.link
    title = f"{link.constellation.upper()}, {link.pilots} pilots, {variance_label(phase_noise)}"
    axes.set(xlabel="SNR (dB)", ylabel="BER", yscale="log", title=title)
    finish_axes(axes, 1.0)
    _legend(figure, axes)
    return figure


def _legend(figure: Figure, axes: Axes) -> None:
    """Under the plot, where it hides no curve. A receiver's further lines share one key."""
    keys = {n: h for h, n in zip(*axes.get_legend_handles_labels(), strict=True) if _PART not in n}
    columns = 3 if max(map(len, keys)) < 19 else 2
    figure.legend(keys.values(), keys, loc="outside lower center", ncols=columns, frameon=False)


def _estimators(results: Results, phase_noise: float) -> list[str]:
    """The receivers that have an error to draw. The genie's is zero, and some give no estimate."""
    curves = {name: results.curve(name, phase_noise) for name in results.sweep.names}
    return [name for name, curve in curves.items() if any(point.mse.h for point in curve)]


def _draw_ber(axes: Axes, curve: Sequence[Point], receiver: str, style: dict[str, Any]) -> None:
    snr, ber, low, high = (_column(curve, x) for x in ("snr_db", "ber", "ber_low", "ber_high"))
    # The packets found are the strong ones, so with many missed their BER would flatter.
    fair = _column(curve, "packets_missed") <= _MOST_MISSED * _column(curve, "trials")
    seen = np.where(fair & (ber > 0), ber, np.nan)
    draw_estimates(axes, snr, seen, low, high, label=receiver, **style)
    if (clean := fair & (ber == 0)).any():
        label = f"{receiver}{_PART}no errors: limit"
        axes.plot(snr[clean], high[clean], color=style["color"], label=label, **UPPER_LIMIT)
    if any(point.packets_missed for point in curve):
        counted, label = _column(curve, "ber_with_missed"), f"{receiver}{_PART}with missed packets"
        counted[counted == 0] = np.nan
        axes.plot(snr, counted, ":.", color=style["color"], label=label)


def variance_label(phase_noise: float) -> str:
    """The phase-noise variance, typeset."""
    if phase_noise == 0:
        return "no phase noise"
    mantissa, exponent = _tag(phase_noise).split("e")
    factor = "" if mantissa == "1" else rf"{mantissa}\times"
    return rf"$\sigma^2_\Delta = {factor}10^{{{exponent}}}$ rad$^2$"


def _tag(phase_noise: float) -> str:
    return np.format_float_scientific(phase_noise, trim="-", exp_digits=1).replace("e+0", "")


def _column(curve: Sequence[Point], name: str, quantity: str | None = None) -> RealArray:
    values = [getattr(point, name) for point in curve]
    return np.array([getattr(x, quantity) for x in values] if quantity else values, dtype=float)
