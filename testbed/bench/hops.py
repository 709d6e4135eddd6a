"""Measures one hop: its level, noise and CFO."""

import math
from dataclasses import dataclass, replace

import numpy as np

from testbed.bench.probes import End, Prober
from testbed.phy.waveform.test_tones import find_comb
from testbed.radios import Bench, Limits, Role, Samples, Settings, Tuning
from testbed.radios.radio import CLIPPING_LEVEL

GOOD_SNR_DB = 15.0
LOUDEST_DBFS = -11.0
"""Above this a packet's peaks clip, though the comb's do not."""
_LEAST_POWER = 1e-12
_TRIES = 3
_BREAK_DB = 6.0


@dataclass(frozen=True)
class Hop:
    """Two radios, and how they are set."""

    name: str
    sender: Role
    receiver: Role
    tx: Tuning
    rx: Tuning
    sample_rate_hz: float
    tx_ppm: float
    rx_ppm: float
    rx_limits: Limits | None = None
    """The receiver's, from its profile."""
    most_tx_db: float = math.inf
    """The highest gain that the sender can and may use."""
    tx_step_db: float = 1.0

    @classmethod
    def between(cls, bench: Bench, sender: Role, receiver: Role) -> "Hop":
        """The hop as a capture with the bench's defaults would use it."""
        tx, rx = bench.settings(sender), bench.settings(receiver)
        assert tx.tx is not None
        assert rx.rx is not None
        name = "second hop" if sender == "relay" else "first hop"
        if (sender, receiver) == ("source", "destination"):
            name = "direct link" if bench.relay_mode == "direct" else "external repeater"
        rate_hz, limits = bench.sample_rate_hz, bench.node(receiver).profile.limits
        hop = cls(name, sender, receiver, tx.tx, rx.rx, rate_hz, tx.ppm, rx.ppm, limits)
        allowed_db, able = bench.node(sender).max_tx_gain_db, bench.node(sender).profile.limits
        most_db = able.tx_gain_db.clip(math.inf if allowed_db is None else allowed_db)
        return replace(hop, most_tx_db=most_db, tx_step_db=able.tx_gain_step_db)

    def with_gains(self, *, tx_db: float | None = None, rx_db: float | None = None) -> "Hop":
        """The same hop with other gains."""
        tx, rx = (
            tuning if gain_db is None else tuning.model_copy(update={"gain_db": gain_db})
            for tuning, gain_db in ((self.tx, tx_db), (self.rx, rx_db))
        )
        return replace(self, tx=tx, rx=rx)

    @property
    def emitter(self) -> End:
        rate_hz = self.sample_rate_hz
        return End(self.sender, Settings(sample_rate_hz=rate_hz, tx=self.tx, ppm=self.tx_ppm))

    @property
    def listener(self) -> End:
        rate_hz = self.sample_rate_hz
        return End(self.receiver, Settings(sample_rate_hz=rate_hz, rx=self.rx, ppm=self.rx_ppm))


@dataclass(frozen=True)
class Reading:
    """What the receiver got of the comb. `hop` has the settings that the radios read back."""

    hop: Hop
    level_dbfs: float
    noise_dbfs: float
    """With the sender silent. Neither level counts DC."""
    clipped: bool
    cfo_hz: float | None
    """None if the comb was not heard."""
    broken: bool = False
    """The comb had breaks in every try, so the level and the SNR may read low."""

    @property
    def snr_db(self) -> float:
        """Over the whole band."""
        return _decibels(max(10 ** ((self.level_dbfs - self.noise_dbfs) / 10) - 1, 0.01))

    @property
    def signal_dbfs(self) -> float:
        """The level less the noise."""
        return self.noise_dbfs + self.snr_db


def measure(prober: Prober, hop: Hop, backoff_db: float = 0.0) -> Reading:
    """Listen with the sender silent, then with the comb `backoff_db` below a packet's power."""
    quiet = prober.probe(hop.listener)
    for _ in range(_TRIES):
        loud = prober.probe(hop.listener, hop.emitter, backoff_db)
        # A sender that starts late reports no underflow, but the level shows it.
        levels_dbfs = [level_dbfs(part) for part in np.split(loud.samples, 8)]
        if not (broken := loud.underflows > 0 or max(levels_dbfs) - min(levels_dbfs) > _BREAK_DB):
            break
    assert loud.emitted is not None
    actual = replace(
        hop,
        tx=loud.emitted.tx or hop.tx,
        rx=loud.heard.rx or hop.rx,
        tx_ppm=loud.emitted.ppm,
        rx_ppm=loud.heard.ppm,
    )
    shift = find_comb(loud.samples)
    top = hop.rx_limits.clipping_level if hop.rx_limits else CLIPPING_LEVEL
    return Reading(
        hop=actual,
        level_dbfs=level_dbfs(loud.samples),
        noise_dbfs=level_dbfs(quiet.samples),
        clipped=bool(np.abs(loud.samples.view(np.float32)).max() >= top),
        cfo_hz=None if shift is None else shift * loud.heard.sample_rate_hz,
        broken=broken,
    )


def level_dbfs(samples: Samples) -> float:
    """The power without DC, against a full-scale tone."""
    return _decibels(max(float(np.var(samples)), _LEAST_POWER))


def silence_remedy(reading: Reading) -> str:
    """What to try when the comb is not heard."""
    hop = reading.hop
    way = f"from the {hop.sender}'s TX port to the {hop.receiver}'s RX port"
    if reading.broken:
        return f"check the cables {way}, and that the {hop.sender}'s host keeps up with the rate"
    if hop.name == "external repeater":
        return f"check the way {way}: that the repeater has power, and shifts by offset_hz"
    return (
        f"check the cables, attenuators or antennas {way}, and that the addresses are not "
        f"swapped; then {weakness_remedy(hop)}"
    )


def weakness_remedy(hop: Hop) -> str:
    """How to get more signal to the receiver."""
    if hop.tx.gain_db + hop.tx_step_db <= hop.most_tx_db:
        return f"raise the {hop.sender}'s tx_gain_db, or take out some attenuation"
    return (
        f"take out some attenuation, since the {hop.sender}'s gain can go no higher than "
        f"{hop.most_tx_db:g} dB"
    )


def _decibels(ratio: float) -> float:
    return 10 * math.log10(ratio)
