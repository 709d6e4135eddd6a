"""The measured phase noise in dBc/Hz, beside the Wiener model's."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from testbed.campaigns.points import describe
from testbed.campaigns.report.summary import Summary
from testbed.campaigns.style import COLUMN, line_style, remark
from testbed.campaigns.tables import Row

_MOST_CURVES = 6
_SHAPING = ("phase_noise", "pll_bandwidth_hz", "sample_rate_hz", "frequency_hz")


def draw_spectrum(summary: Summary, points: Sequence[Row]) -> Figure | None:
    """For each setting of the oscillators, the point with the best SNR.

    The model is L(f) = σ² / (4 fs sin²(π f / fs)), at the σ² that the receiver measured.
    """
    axes = summary.campaign.plan.sweep.axes
    keys = [n for n in axes if n.endswith(_SHAPING) and "tones" not in n and len(axes[n]) > 1]
    best: dict[str, Row] = {}
    for row in points:
        if summary.pools[row["point"], row["receiver"]].spectrum() is not None:
            label = describe({name: row[name] for name in keys}) if keys else "measured"
            if (row["measured_snr_db"] or 0) > (
                best.setdefault(label, row)["measured_snr_db"] or 0
            ):
                best[label] = row
    if not best:
        return None
    chosen = list(best.items())[:: -(-len(best) // _MOST_CURVES)]
    figure = Figure(figsize=(COLUMN[0], COLUMN[1] + 0.14 * len(chosen)))
    ax, handles = figure.subplots(), []
    for number, (label, row) in enumerate(chosen):
        spectrum, rate = (
            summary.pools[row["point"], row["receiver"]].spectrum(),
            row["sample_rate_hz"],
        )
        assert spectrum is not None
        frequency, density, floor = spectrum
        model = (row["measured_phase_noise"] or np.nan) / (2 * np.sin(np.pi * frequency)) ** 2
        # Under the floor, what is left after taking it off is mostly the floor's own error.
        levels = np.array([np.where(density > floor, density, np.nan), model, floor])
        seen, model, floor = 10 * np.log10(np.where(levels > 0, levels, np.nan) / rate)
        khz, style = frequency * rate / 1e3, line_style(number)
        handles += ax.plot(khz, seen, **style, linestyle="", label=label)
        ax.plot(khz, model, "-", color=style["color"], label=f"{label}: Wiener model")
        ax.plot(khz, floor, ":", color=style["color"], label=f"{label}: noise floor")
    ax.set(xscale="log", xlabel="Offset from the carrier (kHz)", ylabel="Phase noise (dBc/Hz)")
    low, high = ax.get_xlim()
    ticks = [t for e in range(-3, 5) for m in (1, 2, 5) if low <= (t := m * 10.0**e) <= high]
    ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    ax.tick_params(which="minor", labelbottom=False)
    handles.append(Line2D([], [], color="0.3", label="Wiener model"))
    handles.append(Line2D([], [], color="0.3", linestyle=":", label="noise floor"))
    figure.legend(
        handles=handles, loc="outside lower center", ncols=1 if keys else 3, frameon=False
    )
    remark(ax, "simulated radios" * any(row["simulated"] for row in points))
    return figure
