"""A sweep's figures: errors against both bounds, and BER."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from testbed.campaigns.simulation.points import QUANTITIES, Point, Results
from testbed.campaigns.style import BOUND, COLUMN, line_style, paper_style, save_figure
from testbed.phy.arrays import RealArray

_MOST_MISSED = 0.05
_NAMES = {"h": r"$\mathbf{h}$", "g": r"$\mathbf{g}$", "phase": "CFO plus phase noise"}


def draw_sweep(results: Results, folder: Path) -> None:
    """Write each quantity's error, and the BER, at each phase-noise level, as PNG and PDF."""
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
    figure = Figure(figsize=(COLUMN[0], 4.2))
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
        label = "phase noise ignored" if receiver in ("conventional", "ignore") else receiver
        top.semilogy(snr, _column(curve, "mse_median", quantity), label=label, **style)
        middle, low, high = (
            _column(curve, f"excess{x}_db", quantity) for x in ("", "_low", "_high")
        )
        bottom.errorbar(snr, middle, _bars(middle, low, high), elinewidth=0.5, **style)
    bound = BOUND | ({"marker": "_", "markersize": 14} if len(snr) == 1 else {})
    top.semilogy(snr, _column(curve, "hcrlb_median", quantity), label="HCRLB, tight", **bound)
    printed = bound | {"linestyle": "--"}
    top.semilogy(
        snr, _column(curve, "hcrlb_paper_median", quantity), label="HCRLB, paper", **printed
    )
    bottom.axhline(0, **BOUND)
    unit = r" (rad$^2$)" if quantity == "phase" else ""
    top.set(title=f"{_NAMES[quantity]}, {variance_label(phase_noise)}")
    top.set(ylabel=f"Median squared error{unit}")
    bottom.set(xlabel="SNR (dB)", ylabel="Mean of error /\ntight bound (dB)")
    top.legend()
    figure.align_ylabels()
    return figure


def ber_figure(results: Results, phase_noise: float) -> Figure:
    """BER against SNR, with 95% intervals."""
    figure = Figure()
    axes = figure.subplots()
    for receiver in results.sweep.names:
        if curve := results.curve(receiver, phase_noise):
            _draw_ber(axes, curve, receiver, line_style(receiver, results.sweep.names))
    if any(point.packets_missed for point in results.points if point.phase_noise == phase_noise):
        axes.plot([], [], ":.", color="0.3", label="with missed packets")
    link = results.sweep.link
    title = f"{link.constellation.upper()}, {link.pilots} pilots, {variance_label(phase_noise)}"
    axes.set(xlabel="SNR (dB)", ylabel="BER", yscale="log", title=title)
    axes.legend()
    return figure


def _estimators(results: Results, phase_noise: float) -> list[str]:
    """The receivers that have an error to draw. The genie's is zero, and some give no estimate."""
    curves = {name: results.curve(name, phase_noise) for name in results.sweep.names}
    return [name for name, curve in curves.items() if any(point.mse.h for point in curve)]


def _draw_ber(axes: Axes, curve: Sequence[Point], receiver: str, style: dict[str, Any]) -> None:
    snr, ber, low, high = (_column(curve, x) for x in ("snr_db", "ber", "ber_low", "ber_high"))
    # The packets found are the strong ones, so with many missed their BER would flatter.
    fair = _column(curve, "packets_missed") <= _MOST_MISSED * _column(curve, "trials")
    seen = np.where(fair & (ber > 0), ber, np.nan)
    axes.errorbar(snr, seen, _bars(seen, low, high), elinewidth=0.5, label=receiver, **style)
    # With no error there is only an upper limit, drawn as an arrow down from it.
    clean = fair & (ber == 0)
    if clean.any():
        limit = high[clean]
        axes.errorbar(snr[clean], limit, limit / 2, uplims=True, fmt="none", color=style["color"])
    if any(point.packets_missed for point in curve):
        counted = _column(curve, "ber_with_missed")
        axes.plot(snr, np.where(counted > 0, counted, np.nan), ":.", color=style["color"])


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


def _bars(middle: RealArray, low: RealArray, high: RealArray) -> RealArray:
    return np.maximum(np.nan_to_num([middle - low, high - middle]), 0)
