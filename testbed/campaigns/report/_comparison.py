"""A campaign's receivers in pairs, with its captures as the trials."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from testbed.campaigns import _paired as paired
from testbed.campaigns.report._pool import PARTS
from testbed.campaigns.report.summary import Summary
from testbed.campaigns.tables import Row
from testbed.phy.arrays import RealArray
from testbed.protocol.campaigns import Plan, Point

_HOPS = ("hops", "first_hop", "second_hop", "direct")
_SNR_AXES = (
    *(f"{role}_gain{kind}_db" for role in ("source", "relay") for kind in ("", "_relative")),
    *(f"simulation.{hop}.{name}" for hop in _HOPS for name in ("snr_db", "loss_db")),
)


def snr_axis(plan: Plan) -> str | None:
    """The swept setting that moves the SNR, if there is one."""
    return next((name for name in _SNR_AXES if len(plan.sweep.axes.get(name, ())) > 1), None)


def comparison_rows(summary: Summary) -> list[Row]:
    """Each pair of receivers at each point, over the captures where both found as many packets."""
    rows = []
    for point in summary.campaign.points:
        for receiver, baseline in paired.pairs(summary.receivers):
            ours, theirs = (summary.pools[point.index, n].trials() for n in (receiver, baseline))
            same = ours["bits"] == theirs["bits"]
            row = {"point": point.index, **point.values, "receiver": receiver, "baseline": baseline}
            row["captures"] = int(same.sum())
            errors = ours["errors"][same], theirs["errors"][same]
            row |= paired.ber_fields(*errors, _packet_bits(point))
            for part in PARTS:
                ratio = paired.ratio_interval(ours[part][same], theirs[part][same])
                row |= paired.ratio_fields(f"mse_{part}_db", ratio)
            rows.append(row)
    return rows


def gain_rows(summary: Summary, at_ber: float) -> list[Row]:
    """Each pair's SNR gain, on each curve of BER against the measured SNR."""
    if (axis := snr_axis(summary.campaign.plan)) is None:
        return []
    curves = defaultdict(list)
    for point in summary.campaign.points:
        snr_db = summary.pools[point.index, summary.receivers[0]].measured()["measured_snr_db"]
        if snr_db is not None:
            fixed = tuple(item for item in point.values.items() if item[0] != axis)
            curves[fixed].append((snr_db, point))
    rows = []
    for fixed, curve in curves.items():
        snrs_db, points = zip(*curve, strict=True)
        for receiver, baseline in paired.pairs(summary.receivers):
            ours, theirs = _by_group(summary, points, receiver, baseline)
            gain = paired.snr_gain(np.array(snrs_db), ours, theirs, at_ber, _packet_bits(points[0]))
            names = {"receiver": receiver, "baseline": baseline}
            rows.append(dict(fixed) | names | paired.gain_fields(gain, at_ber))
    return rows


def _packet_bits(point: Point) -> int:
    return point.request.link.resolve().bits_per_packet


def _by_group(summary: Summary, points: Sequence[Point], *receivers: str) -> RealArray:
    """[receivers, errors and bits, points, groups]. Every point's n-th capture has one seed."""
    sums = np.zeros((len(receivers), 2, len(points), paired.GROUPS))
    for place, point in enumerate(points):
        pair = [summary.pools[point.index, name].trials() for name in receivers]
        same = np.flatnonzero(pair[0]["bits"] == pair[1]["bits"])
        sums[:, :, place] = [
            [
                np.bincount(same % paired.GROUPS, x[n][same], paired.GROUPS)
                for n in ("errors", "bits")
            ]
            for x in pair
        ]
    return sums
