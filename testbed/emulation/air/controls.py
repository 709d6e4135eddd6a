"""What passes between a radio and its port on the air."""

from dataclasses import dataclass

from pydantic import Field

from testbed.emulation.air.settings import REFERENCE_RX_GAIN_DB, REFERENCE_TX_GAIN_DB
from testbed.radios.radio import Samples
from testbed.radios.settings import Frozen


class Controls(Frozen):
    """A radio's knobs. Rates and frequencies are nominal: the air applies the crystal's error."""

    sample_rate_hz: float = Field(default=1e6, gt=0)
    rx_frequency_hz: float = 0.0
    tx_frequency_hz: float = 0.0
    rx_gain_db: float = Field(default=REFERENCE_RX_GAIN_DB, ge=-200, le=200)
    tx_gain_db: float = Field(default=REFERENCE_TX_GAIN_DB, ge=-200, le=200)
    """On a Pluto's scale, where 0 dB is full power."""
    tx_powered: bool = False
    """Nothing leaves a transmitter that is powered down."""
    loopback: bool = False
    """The DAC takes the ADC's samples, in place of the host's."""
    tone_amplitude: float = 0.0
    """Of a tone that plays when there is neither loopback nor a waveform."""
    tone_hz: float = 0.0
    correction_ppm: float = Field(default=0.0, gt=-1e5, lt=1e5)
    """The crystal error that the synthesisers allow for, as with `xo_correction`."""
    locked: bool = False
    """It runs from the bench's 10 MHz reference, which has no error."""
    tx_queue_samples: int = Field(default=1 << 17, ge=1)
    """How far the host may get ahead of the transmitter."""
    rx_buffer_samples: int = Field(default=1 << 22, ge=1)
    """How far the host may fall behind the receiver, when time is the wall's."""
    rx_packet_samples: int = Field(default=1, ge=1)
    """No sample reaches the host before the last of its packet has been received."""
    latency_s: float = Field(default=0.0, ge=0)
    """The way to the host and back, all charged to reception."""
    bits: int = Field(default=24, ge=2, le=24)
    """The most that this model's converters have, whatever the bench gives them."""
    dc_dbfs: float | None = Field(default=None, le=0)
    """This model's DC offset, unless the bench gives another."""


@dataclass(frozen=True)
class Received:
    """Samples with no gap among them. There are none after a timeout."""

    samples: Samples
    time: int
    lost: int = 0  # just before them


@dataclass(frozen=True)
class Sending:
    """What became of a block. It is taken whole, or not at all if the queue stayed full."""

    taken: bool
    late: bool = False  # its time had passed, so it was taken and dropped
    underflow: bool = False  # its burst had run dry before it came
