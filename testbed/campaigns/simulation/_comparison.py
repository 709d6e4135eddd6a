"""A sweep's receivers in pairs, with its packets as the trials."""

from collections.abc import Sequence

import numpy as np

from testbed.campaigns import _paired as paired
from testbed.campaigns.simulation.points import QUANTITIES
from testbed.campaigns.simulation.sweep import Sweep
from testbed.campaigns.simulation.trial import Trial
from testbed.campaigns.tables import Row
from testbed.phy.arrays import RealArray


class SweepComparison:
    """Takes each point's trials once, and keeps only sums of them."""

    def __init__(self, sweep: Sweep) -> None:
        self._sweep = sweep
        self._rows: dict[tuple[float, float], list[Row]] = {}
        self._sums: dict[tuple[float, float, str, str], RealArray] = {}

    def add(
        self, snr_db: float, phase_noise: float, receivers: Sequence[str], trials: Sequence[Trial]
    ) -> None:
        """Bits are compared on the packets that both found, and errors as shares of the bound."""
        tight = np.array([trial.tight for trial in trials])
        scores = {name: [trial.outcomes[name] for trial in trials] for name in receivers}
        bits = {name: np.array([s.bit_errors for s in scores[name]], float) for name in scores}
        excess = {name: np.array([s.errors for s in scores[name]]) / tight for name in scores}
        rows = self._rows[snr_db, phase_noise] = []
        packet_bits = self._sweep.link.bits_per_packet
        for ours, theirs in paired.pairs(receivers):
            found = np.flatnonzero(np.isfinite(bits[ours] + bits[theirs]))
            row: Row = {"snr_db": snr_db, "phase_noise": phase_noise}
            row |= {"receiver": ours, "baseline": theirs, "packets": len(found)}
            row |= paired.ber_fields(bits[ours], bits[theirs], packet_bits)
            for part, a, b in zip(QUANTITIES, excess[ours].T, excess[theirs].T, strict=True):
                known = 1.0 if a.any() and b.any() else np.nan  # the genie estimates nothing
                row |= paired.ratio_fields(f"mse_{part}_db", paired.ratio_interval(a * known, b))
            rows.append(row)
            size = np.full(len(found), packet_bits)
            self._sums[snr_db, phase_noise, ours, theirs] = np.array(
                [
                    [np.bincount(found % paired.GROUPS, x, paired.GROUPS) for x in (errors, size)]
                    for errors in (bits[ours][found], bits[theirs][found])
                ]
            )

    def rows(self) -> list[Row]:
        """In the order of the sweep's points."""
        return [row for point in self._sweep.conditions for row in self._rows.get(point, [])]

    def gains(self) -> list[Row]:
        """Each pair's SNR gain at each phase-noise level."""
        sweep, rows, bits = self._sweep, [], self._sweep.link.bits_per_packet
        for level in sweep.phase_noise if sweep.detect else ():
            for pair in paired.pairs(sweep.names):
                if snrs := [snr for snr in sweep.snr_db if (snr, level, *pair) in self._sums]:
                    sums = np.stack([self._sums[snr, level, *pair] for snr in snrs], axis=2)
                    gain = paired.snr_gain(np.array(snrs), sums[0], sums[1], sweep.at_ber, bits)
                    names = {"phase_noise": level, "receiver": pair[0], "baseline": pair[1]}
                    rows.append(names | paired.gain_fields(gain, sweep.at_ber))
        return rows
