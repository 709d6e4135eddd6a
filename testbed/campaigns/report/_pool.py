"""Many captures' results under one receiver, pooled into one row."""

import statistics
from array import array
from collections import Counter, defaultdict
from collections.abc import Iterable

import numpy as np

from testbed.campaigns.intervals import Tally, mean_interval
from testbed.campaigns.progress import ber_of, tally_of
from testbed.campaigns.tables import Row
from testbed.phy.arrays import RealArray
from testbed.protocol.results import Result

PARTS = ("h", "g", "phase", "combined")
_PACKETS = ("packets_sent", "packets_found", "packets_missed", "packets_cut")
_MEASURED = ("snr_db", "first_hop_snr_db", "second_hop_snr_db", "phase_noise")


class Pool:
    """It keeps a few numbers of each result, which the intervals need, and never the result."""

    def __init__(self, results: Iterable[Result] = ()) -> None:
        self.flags: Counter[str] = Counter()
        self.references: set[str] = set()
        self.simulated = False
        self.with_channels = 0
        self._packets = dict.fromkeys(_PACKETS, 0)
        self._tallies: list[Tally] = []
        self._values: dict[str, array[float]] = defaultdict(lambda: array("d"))
        self._spectra, self._spectrum = 0, np.zeros((3, 0))
        for result in results:
            self.add(result)

    def add(self, result: Result, predicted_ber: float | None = None) -> None:
        self.flags.update(result.flags)
        self.references |= {result.mse_reference} if result.mse_reference else set()
        self.simulated |= result.simulated
        self.with_channels += result.channels is not None
        self._tallies.append(tally_of(result))
        for name in _PACKETS:
            self._packets[name] += getattr(result, name)
        values = {name: getattr(result.measured, name) for name in _MEASURED}
        if (found := result.phase_spectrum) is not None:
            spectrum = np.array([found.frequency, found.density, found.floor])
            self._spectrum = self._spectrum + spectrum if self._spectra else spectrum
            self._spectra += 1
        if predicted_ber is not None:
            values |= {
                "predicted_errors": predicted_ber * result.bits,
                "predicted_bits": result.bits,
            }
        for part in PARTS:
            values[part] = np.nan if (mse := getattr(result.mse, part)) is None else mse
            if mse is not None:
                ratio_db = getattr(result.mse_over_hcrlb_db, part)
                values[f"hcrlb_{part}"] = getattr(result.hcrlb, part)
                values[f"ratio_{part}"] = None if ratio_db is None else 10 ** (ratio_db / 10)
        for name, value in values.items():
            if value is not None:
                self._values[name].append(value)

    def measured(self) -> Row:
        """The link, as this receiver measured it."""
        errors, bits = (sum(self._values[f"predicted_{name}"]) for name in ("errors", "bits"))
        predicted = {"predicted_ber": errors / bits if bits else None}
        return {f"measured_{name}": self._mean(name) for name in _MEASURED} | predicted

    def spectrum(self) -> RealArray | None:
        """The mean frequency, density and floor of the phase's spectrum, [3, bands]."""
        return self._spectrum / self._spectra if self._spectra else None

    def trials(self) -> dict[str, RealArray]:
        """Each capture's bits, bit errors and MSEs, in the order made."""
        counts = np.array([(t.bits, t.errors) for t in self._tallies], float).reshape(-1, 2)
        errors = {part: np.array(self._values[part]) for part in PARTS}
        return {"bits": counts[:, 0], "errors": counts[:, 1], **errors}

    def figures(self) -> Row:
        """Packets, BER, MSE and bound."""
        row: Row = dict(self._packets)
        ber = ber_of(self._tallies)
        row |= ber.model_dump(include={"bits", "bit_errors", "ber", "ber_low", "ber_high"})
        trials = row["packets_found"] + row["packets_missed"]
        wrong = (ber.ber or 0.0) * row["packets_found"] + row["packets_missed"] / 2
        row["ber_with_missed"] = wrong / trials if trials else None
        for part in PARTS:
            row |= self._errors(part)
        return row

    def _errors(self, part: str) -> Row:
        """Each capture weighs the same: its channel is one draw, however many packets met it."""
        errors = np.array(self._values[part])
        mse, ratio = mean_interval(errors[np.isfinite(errors)]), self._mean(f"ratio_{part}")
        limits = {"": mse.value, "_low": mse.low, "_high": mse.high}
        return {f"mse_{part}{end}": None if np.isnan(v) else v for end, v in limits.items()} | {
            f"hcrlb_{part}": self._mean(f"hcrlb_{part}"),
            f"mse_over_hcrlb_db_{part}": float(10 * np.log10(ratio)) if ratio else None,
        }

    def _mean(self, name: str) -> float | None:
        return statistics.fmean(self._values[name]) if self._values[name] else None
