"""Every capture against time: what drifted, and when things broke."""

from collections.abc import Sequence
from datetime import datetime

import numpy as np
from matplotlib.figure import Figure

from testbed.campaigns.style import PAGE, line_style
from testbed.campaigns.tables import Row
from testbed.protocol.campaigns import Record

_UNITS = (("hours", 3600.0), ("minutes", 60.0), ("seconds", 1.0))
# Column, label, divisor, scale.
_PANELS = (
    ("snr_db", "SNR (dB)", 1.0, "linear"),
    ("cfo_hz", "CFO (kHz)", 1e3, "linear"),
    ("phase_noise", r"Phase noise (rad$^2$)", 1.0, "log"),
    ("ber", "BER", 1.0, "log"),
)


def draw_timeline(record: Record, captures: Sequence[Row]) -> Figure | None:
    """SNR, CFO, phase noise and BER of each capture; None with fewer than two to show."""
    rows = [row for row in captures if row["started_at"]]
    receivers = record.campaign.plan.receivers
    if sum(row.get("receiver") == receivers[0] for row in rows) < 2:
        return None
    times = np.array([datetime.fromisoformat(row["started_at"]).timestamp() for row in rows])
    times -= times.min()
    unit, seconds = next((u for u in _UNITS if times.max() > 2 * u[1]), _UNITS[-1])
    times /= seconds
    spoilt = times[[row["outcome"] == "spoilt" for row in rows]]

    figure = Figure(figsize=(PAGE[0], 5.2))
    axes = figure.subplots(len(_PANELS), sharex=True)
    size = 3.0 if len(rows) < 500 else 1.5
    for ax, (name, label, divisor, scale) in zip(axes, _PANELS, strict=True):
        values = np.array([row.get(name) for row in rows], dtype=float) / divisor
        shown = values > 0 if scale == "log" else np.isfinite(values)
        ax.set(ylabel=label, yscale=scale if shown.any() else "linear")
        for receiver in receivers if name == "ber" else receivers[:1]:
            mine = np.array([row.get("receiver") == receiver for row in rows])
            style = line_style(receiver, receivers) | {"linestyle": "", "markersize": size}
            legend = receiver if name == "ber" else None
            ax.plot(times[mine & shown], values[mine & shown], **style, label=legend)
        if scale == "log" and shown.any() and np.ptp(np.log10(values[shown])) < 1:
            middle = np.sqrt(values[shown].min() * values[shown].max())
            ax.set_ylim(middle / 12, middle * 12)

    first = [row.get("receiver") == receivers[0] for row in rows]
    marks = (
        ("no errors", [row.get("ber") == 0 for row in rows], 0.04, "|", "0.3"),
        ("no packets", [row.get("bits") == 0 for row in rows], 0.96, "x", "black"),
    )
    edge = axes[-1].get_xaxis_transform()
    for label, which, height, marker, colour in marks:
        if (at := times[np.logical_and(first, which)]).size:
            level = np.full(at.size, height)
            axes[-1].plot(at, level, marker, color=colour, transform=edge, label=label)
    if spoilt.size:
        axes[-1].vlines(spoilt, 0, 1, "crimson", lw=0.6, transform=edge, label="spoilt capture")
    axes[-1].set_xlabel(f"Time from the first capture ({unit})")
    if record.campaign.simulated:
        axes[0].set_title("simulated radios", loc="right", fontsize=7, color="0.35", pad=3)
    figure.align_ylabels()
    figure.legend(loc="outside lower center", ncols=6, frameon=False)
    return figure
