"""One capture on one page."""

import io
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from testbed import files
from testbed.analysis.replaying import Analysis
from testbed.errors import InputError, unwritable
from testbed.protocol.results import History, LiveView, Result

_COLOURS = {"h": "#0072B2", "g": "#D55E00", "phase": "#009E73", "combined": "#666666"}
_FORMATS = ("png", "pdf", "svg")


def plot(analysis: Analysis | tuple[Result, LiveView], path: str | Path) -> None:
    """Draw the spectrum, constellation, responses, phase track, BER and MSE into a file.

    >>> from testbed import analysis
    >>> analysis.plot(analysis.replay("captures/sample"), "capture.png")
    """
    result, view = analysis if isinstance(analysis, tuple) else (analysis.result, analysis.view)
    path = Path(path)
    kind = path.suffix[1:].lower()
    if kind not in _FORMATS:
        raise InputError(f"{path}: a plot's name must end in .{', .'.join(_FORMATS)}")
    figure = Figure(figsize=(13, 7.6))
    figure.subplots_adjust(0.07, 0.075, 0.985, 0.875, wspace=0.27, hspace=0.36)
    figure.suptitle(_heading(result), parse_math=False, wrap=True)
    panels = figure.subplots(2, 3).ravel()
    _spectrum(panels[0], view, result.sample_rate_hz)
    _constellation(panels[1], view)
    _responses(panels[2], view)
    _phase(panels[3], view, result.mse_reference)
    _ber(panels[4], view.history, result)
    _mse(panels[5], view.history, result)
    for axes in panels:
        if axes.has_data():
            axes.grid(alpha=0.3)
        else:
            axes.set(xticks=[], yticks=[], xlabel="", ylabel="")
            axes.text(0.5, 0.5, "nothing to show", ha="center", color="grey")
        if entries := len(axes.get_legend_handles_labels()[0]):
            axes.legend(fontsize="small", ncols=2 if entries == 4 else 3, loc="upper center")
    image = io.BytesIO()
    figure.savefig(image, format=kind, dpi=110)
    try:
        files.write_atomic(path, image.getvalue())
    except OSError as error:
        raise unwritable(path, error) from None


def _heading(result: Result) -> str:
    parts = [
        f"Receiver {result.receiver}",
        f"{result.packets_found:,} of {result.packets_sent:,} packets",
    ]
    if result.ber is not None:
        parts.append(f"BER {result.ber:.2e}" if result.ber else f"no error in {result.bits:,} bits")
    if result.measured.snr_db is not None:
        parts.append(f"SNR {result.measured.snr_db:.1f} dB")
    parts += ["direct link"] * result.direct + ["shared clock"] * result.shared_clock
    parts += ["simulated"] * result.simulated
    below = result.diagnosis.message if result.diagnosis else ", ".join(result.flags)
    return " · ".join(parts) + (f"\n{below}" if below else "")


def _spectrum(axes: Axes, view: LiveView, rate_hz: float | None) -> None:
    unit = "kHz" if rate_hz else "sample rates"
    axes.set(title="Spectrum", xlabel=f"Offset from centre ({unit})", ylabel="dBFS a bin")
    if view.frequency:
        frequency = np.array(view.frequency) * (rate_hz / 1e3 if rate_hz else 1)
        axes.plot(frequency, view.spectrum_db, color=_COLOURS["h"], linewidth=1)


def _constellation(axes: Axes, view: LiveView) -> None:
    axes.set(title="Equalised data", xlabel="I", ylabel="Q")
    if view.constellation_i:
        axes.plot(
            view.constellation_i, view.constellation_q, ".", markersize=2, color=_COLOURS["h"]
        )
        axes.set(xlim=(-1.6, 1.6), ylim=(-1.6, 1.6), aspect="equal")


def _responses(axes: Axes, view: LiveView) -> None:
    axes.set(title="Estimated responses", xlabel="Subcarrier", ylabel="dB about the mean")
    for name, values in (("combined", view.combined_db), ("h", view.h_db), ("g", view.g_db)):
        if values:
            axes.plot(view.carriers, values, label=name, color=_COLOURS[name])
    _leave_room_for_legend(axes)


def _phase(axes: Axes, view: LiveView, reference: str | None) -> None:
    axes.set(title="Phase over a training symbol, less CFO", xlabel="Sample", ylabel="Radians")
    if view.phase_reference:
        axes.plot(view.phase_reference, label=reference, color=_COLOURS["combined"], linewidth=1)
    if view.phase:
        axes.plot(view.phase, label="estimate", color=_COLOURS["phase"])
    _leave_room_for_legend(axes)


def _ber(axes: Axes, history: History, result: Result) -> None:
    axes.set(title="Running BER", xlabel="Packets found", ylabel="BER")
    if history.packets:
        axes.plot(history.packets, np.array(history.ber, float), ".-", color=_COLOURS["h"])
        axes.set(
            xlim=(0, None), ylim=(0, 1.3 * max(filter(None, history.ber), default=1 / result.bits))
        )
        axes.ticklabel_format(axis="y", scilimits=(-2, 2))


def _mse(axes: Axes, history: History, result: Result) -> None:
    reference = result.mse_reference
    axes.set(title=f"Running MSE ({reference}) and bound", xlabel="Packets found", ylabel="dB")
    for name in ("combined", "phase") if result.direct else ("h", "g", "phase"):
        for points, style, label in (
            (history.mse, ".-", name),
            (history.hcrlb, "--", f"{name} bound"),
        ):
            values = np.array([getattr(point, name) or np.nan for point in points], float)
            if np.isfinite(values).any():
                alone = "_" if len(values) == 1 and style == "--" else style
                axes.plot(
                    history.packets, 10 * np.log10(values), alone, color=_COLOURS[name], label=label
                )
    if axes.has_data():
        axes.set_xlim(left=0)
    _leave_room_for_legend(axes, 0.3)


def _leave_room_for_legend(axes: Axes, share: float = 0.15) -> None:
    if axes.has_data():
        low, high = axes.get_ylim()
        axes.set_ylim(low, high + share * (high - low))
