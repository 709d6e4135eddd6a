"""The figures of a sweep: one point for each SNR, phase-noise level and receiver."""

from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, Field, PlainSerializer

from testbed.campaigns.intervals import ber_interval, mean_interval
from testbed.campaigns.simulation.sweep import Sweep
from testbed.campaigns.simulation.trial import Trial
from testbed.protocol.results import Errors, Figure

QUANTITIES = ("h", "g", "phase")
# A sweep scores each hop alone, so its files have no `combined`.
_Errors = Annotated[Errors, PlainSerializer(lambda e: e.model_dump(include=set(QUANTITIES)))]


class Point(BaseModel):
    """One receiver at one SNR and phase-noise level. Intervals are 95%."""

    snr_db: float
    phase_noise: float
    receiver: str
    trials: int

    packets_missed: int = 0
    bits: int = Field(0, description="Payload bits of the packets found.")
    bit_errors: int = 0
    ber: Figure = Field(None, description="Over the packets found.")
    ber_low: Figure = None
    ber_high: Figure = None
    ber_with_missed: Figure = Field(None, description="With half of a missed packet's bits wrong.")

    mse: _Errors = Field(description="Mean of (35) and (36) over all trials.")
    mse_median: _Errors
    hcrlb: _Errors = Field(description="Mean of the tight bound.")
    hcrlb_median: _Errors
    hcrlb_paper: _Errors = Field(description="Mean of the bound as the paper prints it.")
    hcrlb_paper_median: _Errors
    excess_db: _Errors = Field(description="Mean of error / tight bound, trial by trial.")
    excess_low_db: _Errors
    excess_high_db: _Errors
    excess_paper_db: _Errors = Field(description="Mean of error / printed bound, likewise.")
    iterations: float = Field(description="Mean, of the training estimator.")
    receiver_hash: str | None = Field(None, description="Of the receiver's source.")


class Results(BaseModel):
    """A sweep's settings and its points."""

    format_version: int = 1
    sweep: Sweep
    complete: bool = Field(description="False while points are still to come.")
    points: list[Point]
    errors: dict[str, str] = Field(
        default_factory=dict, description="By receiver: why it lacks some of the points."
    )
    comparisons: list[dict[str, Any]] = Field(
        default_factory=list, description="Each pair of receivers at each point, trial by trial."
    )
    snr_gains: list[dict[str, Any]] = Field(
        default_factory=list, description="Of each pair at each phase-noise level, once complete."
    )

    def curve(self, receiver: str, phase_noise: float) -> list[Point]:
        """One receiver's points at one phase-noise level, by rising SNR."""
        found = [p for p in self.points if (p.receiver, p.phase_noise) == (receiver, phase_noise)]
        return sorted(found, key=lambda point: point.snr_db)


def summarise(
    sweep: Sweep, snr_db: float, phase_noise: float, receiver: str, trials: Sequence[Trial]
) -> Point:
    """One receiver's figures over a point's trials."""
    outcomes = [trial.outcomes[receiver] for trial in trials]
    errors = np.array([outcome.errors for outcome in outcomes])
    tight = np.array([trial.tight for trial in trials])
    paper = np.array([trial.paper for trial in trials])
    excess, low, high = zip(*(mean_interval(ratio) for ratio in (errors / tight).T), strict=True)
    counts = [outcome.bit_errors for outcome in outcomes]
    return Point(
        snr_db=snr_db,
        phase_noise=phase_noise,
        receiver=receiver,
        receiver_hash=sweep.receiver_hashes.get(receiver),
        trials=len(trials),
        **(_bit_figures(counts, sweep.link.bits_per_packet) if sweep.detect else {}),
        mse=_named(errors.mean(axis=0)),
        mse_median=_named(np.median(errors, axis=0)),
        hcrlb=_named(tight.mean(axis=0)),
        hcrlb_median=_named(np.median(tight, axis=0)),
        hcrlb_paper=_named(paper.mean(axis=0)),
        hcrlb_paper_median=_named(np.median(paper, axis=0)),
        excess_db=_decibels(excess),
        excess_low_db=_decibels(low),
        excess_high_db=_decibels(high),
        excess_paper_db=_decibels((errors / paper).mean(axis=0)),
        iterations=float(np.mean([outcome.iterations for outcome in outcomes])),
    )


def _bit_figures(counts: list[int | None], bits_per_packet: int) -> dict[str, Any]:
    found = [count for count in counts if count is not None]
    missed = len(counts) - len(found)
    ber, low, high = ber_interval(found, bits_per_packet)
    return {
        "packets_missed": missed,
        "bits": len(found) * bits_per_packet,
        "bit_errors": sum(found),
        "ber": ber,
        "ber_low": low,
        "ber_high": high,
        "ber_with_missed": (sum(found) / bits_per_packet + missed / 2) / len(counts),
    }


def _named(values: Any) -> Errors:
    return Errors(**{name: float(value) for name, value in zip(QUANTITIES, values, strict=True)})


def _decibels(ratios: Any) -> Errors:
    with np.errstate(divide="ignore"):
        return _named(10 * np.log10(ratios))
