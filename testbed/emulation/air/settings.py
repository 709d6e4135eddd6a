"""The `[air]` table of a bench file."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from testbed import files
from testbed.errors import InputError
from testbed.files import Hertz
from testbed.phy.channel.radio_path import MAX_DELAY
from testbed.radios.settings import Frozen

# A hop has its stated SNR, and unit gain, at these gains with a waveform of this power.
REFERENCE_TX_GAIN_DB = -30.0
REFERENCE_RX_GAIN_DB = 30.0
REFERENCE_POWER = 0.2**2
_TWICE_AS_FAR_DB = 12.0

Delay = Annotated[float, Field(ge=-MAX_DELAY / 2, le=MAX_DELAY / 2)]
Level = Annotated[float, Field(ge=-200, le=0)]


class ToneSettings(Frozen):
    """A tone at the antenna of a hop's receiver."""

    level_db: float = Field(ge=-200, le=60)
    """Against the hop's signal at the reference gains and with no `loss_db`."""
    frequency_hz: Hertz | None = Field(default=None, ge=-1e9, le=1e9)
    """From the receiver's centre frequency. By default it is drawn from the seed."""
    drift_hz_per_s: float = Field(default=0.0, ge=0, le=1e6)
    """The fastest that its frequency changes, as it swings to and fro once a second."""
    share: float = Field(default=1.0, ge=1e-6, le=1)
    """Of the time, for which it is on. It comes back at a new phase."""
    duration_s: float = Field(default=0.01, ge=1e-6, le=3600)
    """How long it stays on each time."""


class NoiseBurstSettings(Frozen):
    """White noise at random times, such as a Wi-Fi neighbour makes."""

    level_db: float = Field(default=10.0, ge=-200, le=60)
    """On the same scale as a tone's."""
    share: float = Field(default=0.03, ge=1e-6, le=1)
    duration_s: float = Field(default=300e-6, ge=1e-6, le=10)


class HopSettings(Frozen):
    """One hop. Its paths are drawn from the seed, and scaled to unit power together."""

    snr_db: float = Field(default=30.0, ge=-50, le=200)
    """At the reference gains and with no `loss_db`. It sets the receiver's noise."""
    loss_db: float = Field(default=0.0, ge=-60, le=300)
    taps: int = Field(default=6, ge=1, le=64)
    """Paths a sample apart, unless `delays` places them."""
    delays: tuple[Delay, ...] | None = Field(default=None, min_length=1, max_length=64)
    """In samples, whole or not. A weak path ahead of the main one is a precursor."""
    powers_db: tuple[Level, ...] | None = None
    """Each path's mean power. They are equal by default."""
    rayleigh: bool = True
    """If false, each path has exactly its mean power and only its phase is drawn."""
    drift_hz: Hertz = Field(default=0.0, ge=0, le=1000)
    """The greatest Doppler shift."""
    tones: tuple[ToneSettings, ...] = Field(default=(), max_length=16)
    noise_bursts: NoiseBurstSettings | None = None

    @property
    def path_delays(self) -> tuple[float, ...]:
        """Each path's delay in samples."""
        return self.delays or tuple(map(float, range(self.taps)))

    @model_validator(mode="after")
    def _one_power_a_path(self) -> Self:
        paths = len(self.path_delays)
        if self.powers_db is not None and len(self.powers_db) != paths:
            raise ValueError(f"powers_db has {len(self.powers_db)} values for {paths} paths")
        return self


class DirectSettings(HopSettings):
    """The way from the source to a destination that is tuned to it."""

    excess_loss_db: float | None = Field(default=None, ge=-60, le=300)
    """On top of `loss_db`. By default it is 0, or with a relay on the bench 12 dB: the relay is
    then half way, and power falls with the fourth power of distance, as it does over ground."""


class Mixer(Frozen):
    """What a radio shares with an analogue repeater: a crystal, oscillators and an amplifier."""

    ppm: float = Field(default=0.0, ge=-200, le=200)
    """How fast its crystal runs. A radio's carriers and its sample clock all follow."""
    phase_noise: float = Field(default=0.0, ge=0, le=0.1)
    """The variance of each oscillator's phase step, in rad² a sample."""
    pll_bandwidth_hz: Hertz = Field(default=0.0, ge=0, le=1e7)
    """Zero leaves the oscillators running free, as Wiener processes."""
    saturation_db: float | None = Field(default=None, ge=-120, le=40)
    """Where the amplifier saturates, against a full-scale sample at 0 dB of transmit gain."""


class Hardware(Mixer):
    """One radio's flaws."""

    bits: int = Field(default=12, ge=2, le=24)
    """Of both converters, which clip at full scale."""
    dc_dbfs: Level | None = None
    leak_dbfs: Level | None = None
    """The carrier that a powered transmitter leaks."""
    iq_gain_db: float = Field(default=0.0, ge=-6, le=6)
    iq_phase_deg: float = Field(default=0.0, ge=-30, le=30)
    lose_every: int | None = Field(default=None, ge=64)
    """The receiver loses `lose_samples` after each run of this many."""
    lose_samples: int = Field(default=1000, ge=1, le=1 << 20)


class SourceHardware(Hardware):
    """The source's radio."""

    ppm: float = Field(default=0.8, ge=-200, le=200)


class RelayHardware(Hardware):
    """The relay's radio."""

    ppm: float = Field(default=-0.5, ge=-200, le=200)


class DestinationHardware(Hardware):
    """The destination's radio. By default it has all the phase noise, as in the paper's model."""

    phase_noise: float = Field(default=1e-4, ge=0, le=0.1)


class Repeater(Mixer):
    """An analogue mixer and amplifier, always on, combined with the relay radio's output."""

    offset_hz: Hertz
    gain_db: float = Field(default=0.0, ge=-100, le=60)
    """Against a relay radio that loops back at the reference gains."""


class AirSettings(Frozen):
    """The channel, and the flaws of the radios on it."""

    seed: int = Field(default=0, ge=0, lt=2**63)
    first_hop: HopSettings = HopSettings()
    second_hop: HopSettings = HopSettings()
    source: SourceHardware = SourceHardware()
    relay: RelayHardware = RelayHardware()
    destination: DestinationHardware = DestinationHardware()
    repeater: Repeater | None = None
    real_time: bool = True
    """Hold receivers to their sample rate. If false, they run as fast as the machine."""
    patience_s: float = Field(default=5.0, gt=0, le=600)
    """How long time waits for a radio that has stopped sending or receiving in mid-stream."""
    wall_clock: bool = False
    """Time waits for nobody, so a slow host overflows, underflows and is late."""
    direct: DirectSettings = DirectSettings()
    radios: Literal[1, 2, 3] = 3
    """How many the bench has. One radio has the source's crystal and transmitter, and the
    destination's receiver."""

    @property
    def direct_loss_db(self) -> float:
        """All the loss from the source to the destination."""
        excess_db = self.direct.excess_loss_db
        usual_db = _TWICE_AS_FAR_DB if self.radios == 3 else 0.0
        return self.direct.loss_db + (usual_db if excess_db is None else excess_db)


def air_settings(*tables: Mapping[str, Any], name: str = "[air]") -> AirSettings:
    """Check `[air]` tables, each laid over those before it. Errors start with `name`.

    A table's `hops` is for every hop. Its `first_hop`, `second_hop` and `direct` override that.
    """
    merged: dict[str, Any] = {}
    for table in tables:
        shared = table.get("hops", {})
        if not isinstance(shared, Mapping):
            raise InputError(f"{name}: hops must be a table of settings for both hops")
        own = [item for item in table.items() if item[0] != "hops"]
        for key, value in [*((hop, shared) for hop in ("first_hop", "second_hop", "direct")), *own]:
            both = isinstance(value, Mapping) and isinstance(merged.get(key), Mapping)
            merged[key] = {**merged[key], **value} if both else value
    return files.validate(merged, AirSettings, name)
