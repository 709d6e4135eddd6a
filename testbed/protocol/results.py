"""What the analysis of one recording gives: the result, its packets and the live view.

A figure that cannot be had is None, never NaN, so every model here is plain JSON.
"""

import math
from typing import Annotated, Literal

from pydantic import AfterValidator, BaseModel, Field

__all__ = [
    "Channels",
    "Diagnosis",
    "Errors",
    "Flag",
    "History",
    "LiveView",
    "Measurements",
    "PacketRows",
    "PacketStatus",
    "PhaseSpectrum",
    "Result",
    "TapCounts",
]


def _finite_or_none(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None


Figure = Annotated[float | None, AfterValidator(_finite_or_none)]

PacketStatus = Literal["found", "missed", "cut", "repeat"]
"""`cut`: partly outside the recording or in a gap. `repeat`: a copy of one already counted."""

Flag = Literal[
    "clipping",
    "compression",
    "gaps",
    "no-relay-burst",
    "repeats",
    "drift",
    "partial",
    "late",
    "underflow",
    "spur",
    "interference",
]


class Errors(BaseModel):
    """One figure each for the first hop, the second hop and the phase track."""

    h: Figure = None
    g: Figure = None
    phase: Figure = None
    combined: Figure = Field(default=None, description="The whole channel, of two hops or one.")


class TapCounts(BaseModel):
    """The taps fitted to each hop, as a mean over the packets. The bound grows with them."""

    h: Figure = None
    g: Figure = None
    combined: Figure = Field(default=None, description="Of a direct link's one hop.")


class Measurements(BaseModel):
    """What the capture shows of the link, without any truth."""

    snr_db: Figure = Field(default=None, description="End to end: both hops' noise together.")
    first_hop_snr_db: Figure = Field(default=None, description="Signal over noise at the relay.")
    second_hop_snr_db: Figure = Field(
        default=None, description="Relay burst over destination noise."
    )
    cfo_hz: Figure = Field(default=None, description="Of the forwarded signal.")
    relay_cfo_hz: Figure = Field(default=None, description="Of the relay's own training.")
    clock_offset_ppm: Figure = None
    phase_noise: Figure = Field(default=None, description="Wiener variance, rad² a sample.")
    evm_db: Figure = Field(default=None, description="Equalised against sent data symbols, RMS.")
    level_dbfs: Figure = Field(default=None, description="Mean power of the whole recording.")
    clipped_fraction: Figure = Field(default=None, description="Share of samples on the rails.")
    compression_db: Figure = Field(
        default=None, description="Gain lost at the signal's mean power."
    )
    doppler_hz: Figure = Field(default=None, description="RMS spread, if the channel drifts.")
    spur_hz: Figure = Field(default=None, description="The worst tone, from the centre frequency.")
    spur_db: Figure = Field(default=None, description="Its power over the forwarded signal's.")
    interference_share: Figure = Field(default=None, description="Of the time, in noise bursts.")


class Channels(BaseModel):
    """Measured channels and noise levels: enough to simulate a twin of the capture.

    Taps are (real, imaginary) pairs, and each hop has unit power. With training of unit
    power and relay gain 1, `relay_noise` and `noise` are the variances of `phy.Model`.
    With no relay burst `h` is the combined channel, `g` is one tap and `relay_noise` is 0.
    """

    h: list[tuple[float, float]]
    g: list[tuple[float, float]]
    relay_noise: float
    noise: float
    phase_noise: float
    shift: float = Field(default=0.0, description="The first hop's CFO, in subcarrier spacings.")
    relay_power: float = Field(
        default=1.0, description="Relay burst over forwarded signal, in power."
    )
    cfo: float = Field(default=0.0, description="Of the forwarded signal, in subcarrier spacings.")
    relay_cfo: float = Field(
        default=0.0, description="Of the relay's training, in subcarrier spacings."
    )


class PhaseSpectrum(BaseModel):
    """Two-sided spectra of the received phase, in rad² over the sample rate, band by band.

    Divided by the sample rate, `density` is the single-sideband phase noise L(f) of datasheets.
    """

    frequency: list[float] = Field(description="Offset from the carrier, in sample rates.")
    density: list[float] = Field(description="Less the floor, so chance can make it negative.")
    floor: list[float] = Field(description="What additive noise alone would show.")


class Diagnosis(BaseModel):
    """Why no packet was found."""

    stage: Literal["signal", "sync", "header", "data"] = Field(
        description="The first stage that failed."
    )
    cause: Literal[
        "too-short", "no-signal", "clipping", "tone", "swapped-iq", "wrong-link", "weak-signal"
    ]
    message: str


class Result(BaseModel):
    """The figures of one recording under one receiver.

    `packets_sent = packets_found + packets_missed + packets_cut`. Repeats are in none of them.
    """

    receiver: str = "joint"
    receiver_hash: str | None = Field(
        default=None, description="Of the receiver's source. It changes when that is edited."
    )
    recording: str | None = None
    simulated: bool = False
    samples: int = 0
    sample_rate_hz: Figure = None

    packets_sent: int = 0
    packets_found: int = 0
    packets_missed: int = Field(default=0, description="Wholly in the recording, but not found.")
    packets_cut: int = Field(
        default=0, description="Cut by an edge or by lost samples: not scored."
    )
    packets_repeated: int = Field(
        default=0, description="Copies with the same noise: not new trials."
    )
    packets_with_errors: int = Field(default=0, description="Found, with at least one wrong bit.")
    packet_error_rate: Figure = Field(
        default=None, description="Missed or wrong, over found + missed."
    )

    bits: int = Field(default=0, description="Payload bits of the packets found.")
    bit_errors: int = 0
    bit_errors_squared: int = Field(
        default=0, description="Sum over packets of errors², for intervals."
    )
    bit_errors_worst: int = Field(default=0, description="The most errors in any one packet.")
    ber: Figure = Field(default=None, description="Over the packets found.")
    ber_with_missed: Figure = Field(
        default=None, description="With half of a missed packet's bits wrong."
    )

    mse: Errors = Field(default_factory=Errors)
    mse_low: Errors = Field(default_factory=Errors, description="Of its 95% confidence interval.")
    mse_high: Errors = Field(default_factory=Errors, description="Of its 95% confidence interval.")
    hcrlb: Errors = Field(default_factory=Errors)
    hcrlb_taps: TapCounts = Field(default_factory=TapCounts)
    mse_over_hcrlb_db: Errors = Field(
        default_factory=Errors, description="Mean of each trial's error over its own bound."
    )
    mse_reference: Literal["truth", "data-aided"] | None = None
    mse_packets: int = Field(default=0, description="Packets in the sample behind MSE and bound.")
    mse_bursts: int = Field(
        default=0, description="Distinct relay bursts among them: the trials for g."
    )

    measured: Measurements = Field(default_factory=Measurements)
    channels: Channels | None = None
    flags: list[Flag] = Field(default_factory=list)
    notes: list[str] = Field(
        default_factory=list, description="Why a figure is absent or in doubt."
    )
    diagnosis: Diagnosis | None = None
    direct: bool = Field(
        default=False, description="There was no relay: MSE and bound give combined and phase."
    )
    shared_clock: bool = Field(default=False, description="One radio was both ends of the link.")
    phase_spectrum: PhaseSpectrum | None = None


class PacketRows(BaseModel):
    """A run of packets as columns of equal length, in the order in which they were sent.

    `index` is the sequence number, which recurs when the source sends cyclically. Only found
    packets and repeats have figures.
    """

    index: list[int] = Field(default_factory=list)
    start: list[int] = Field(default_factory=list, description="Sample; expected, if not found.")
    status: list[PacketStatus] = Field(default_factory=list)
    bit_errors: list[int | None] = Field(default_factory=list)
    snr_db: list[float | None] = Field(default_factory=list)
    evm_db: list[float | None] = Field(default_factory=list)
    cfo_hz: list[float | None] = Field(default_factory=list)

    def __len__(self) -> int:
        return len(self.index)

    def extend(self, rows: "PacketRows") -> None:
        """Append the rows of a later run."""
        for name in type(self).model_fields:
            getattr(self, name).extend(getattr(rows, name))


class History(BaseModel):
    """Running figures against the packets found so far, thinned to a few hundred points."""

    packets: list[int] = Field(default_factory=list)
    ber: list[Figure] = Field(default_factory=list)
    mse: list[Errors] = Field(default_factory=list)
    hcrlb: list[Errors] = Field(default_factory=list)


class LiveView(BaseModel):
    """The curves to plot for the latest part of a capture. An empty list has nothing to show."""

    frequency: list[float] = Field(default_factory=list, description="In sample rates, from -0.5.")
    spectrum_db: list[float] = Field(default_factory=list, description="dBFS, at each frequency.")
    constellation_i: list[float] = Field(default_factory=list)
    constellation_q: list[float] = Field(default_factory=list)
    carriers: list[int] = Field(default_factory=list, description="Used subcarriers, from -N/2 up.")
    h_db: list[float] = Field(default_factory=list, description="First hop, at each subcarrier.")
    g_db: list[float] = Field(default_factory=list, description="Second hop, at each subcarrier.")
    combined_db: list[float] = Field(default_factory=list)
    phase: list[float] = Field(
        default_factory=list, description="Estimated over one training symbol, less CFO, radians."
    )
    phase_reference: list[float] = Field(default_factory=list, description="Truth or data-aided.")
    history: History = Field(default_factory=History)
