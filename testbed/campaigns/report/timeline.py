"""Every capture against time: what drifted, and when things broke."""

from array import array
from collections.abc import Iterable, Iterator
from datetime import datetime
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from testbed.campaigns._curves import plain
from testbed.campaigns.style import COLUMN, line_style, remark
from testbed.campaigns.tables import Row
from testbed.protocol.campaigns import Campaign

_UNITS = (("hours", 3600.0), ("minutes", 60.0), ("seconds", 1.0))
# Column, label, divisor, scale.
_PANELS = (
    ("snr_db", "SNR (dB)", 1.0, "linear"),
    ("cfo_hz", "CFO (kHz)", 1e3, "linear"),
    ("phase_noise", r"Phase noise (rad$^2$)", 1.0, "log"),
    ("ber", "BER", 1.0, "log"),
)
_COLUMNS = ("time", "receiver", "spoilt", "bits", *(name for name, *_ in _PANELS))
_MOST_VECTOR_MARKS = 2000


class Timeline:
    """The few numbers of each capture that the figure shows."""

    def __init__(self, campaign: Campaign) -> None:
        self.campaign = campaign
        self._values = array("d")

    def noting(self, captures: Iterable[Row]) -> Iterator[Row]:
        """Pass the rows of the captures on, and keep their numbers."""
        places = {name: n for n, name in enumerate(self.campaign.plan.receivers)}
        for row in captures:
            if row["started_at"]:
                known: Row = row | {
                    "time": datetime.fromisoformat(row["started_at"]).timestamp(),
                    "receiver": places.get(row.get("receiver", "")),
                    "spoilt": row["outcome"] == "spoilt",
                }
                self._values.extend(np.array([known.get(name) for name in _COLUMNS], dtype=float))
            yield row

    def column(self, name: str) -> NDArray[np.float64]:
        """NaN where a row has no such figure."""
        return np.array(self._values[_COLUMNS.index(name) :: len(_COLUMNS)])


def draw_timeline(timeline: Timeline) -> Figure | None:
    """SNR, CFO, phase noise and BER of each capture; None with fewer than two to show."""
    receivers, column = timeline.campaign.plan.receivers, timeline.column
    if (first := column("receiver") == 0).sum() < 2:
        return None
    times = column("time")
    times -= times.min()
    unit, seconds = next((u for u in _UNITS if times.max() > 2 * u[1]), _UNITS[-1])
    times /= seconds
    spoilt = times[column("spoilt") == 1]

    figure = Figure(figsize=(COLUMN[0], 5.2))
    axes = figure.subplots(len(_PANELS), sharex=True)
    size = 3.0 if len(times) < 500 else 1.5
    for ax, (name, label, divisor, scale) in zip(axes, _PANELS, strict=True):
        values = column(name) / divisor
        shown = values > 0 if scale == "log" else np.isfinite(values)
        ax.set(ylabel=label, yscale=scale if shown.any() else "linear")
        for receiver in receivers if name == "ber" else receivers[:1]:
            mine = column("receiver") == receivers.index(receiver)
            style = line_style(receiver, receivers) | {"linestyle": "", "markersize": size}
            ax.plot(times[mine & shown], values[mine & shown], **style, label=plain(receiver))
        if scale == "log" and shown.any() and np.ptp(np.log10(values[shown])) < 1:
            middle = np.sqrt(values[shown].min() * values[shown].max())
            ax.set_ylim(middle / 12, middle * 12)

    marks = (
        ("no errors", column("ber") == 0, 0.04, "|", "0.3"),
        ("no packets", column("bits") == 0, 0.96, "x", "black"),
    )
    edge = axes[-1].get_xaxis_transform()
    for label, which, height, marker, colour in marks:
        if (at := times[first & which]).size:
            # Not a line, since its height is no figure for the CSV file.
            look: dict[str, Any] = {"marker": marker, "color": colour, "linewidths": 0.8}
            axes[-1].scatter(at, np.full(at.size, height), 16, transform=edge, label=label, **look)
    if spoilt.size:
        axes[-1].vlines(spoilt, 0, 1, "crimson", lw=0.6, transform=edge, label="spoilt capture")
    axes[-1].set_xlabel(f"Time from the first capture ({unit})")
    if timeline.campaign.simulated:
        remark(axes[0], "simulated radios")
    for line in (line for ax in axes for line in (*ax.lines, *ax.collections)):
        line.set_rasterized(len(times) > _MOST_VECTOR_MARKS)
    figure.align_ylabels()
    figure.legend(
        *axes[-1].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    return figure
