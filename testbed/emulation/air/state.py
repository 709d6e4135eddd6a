"""The bench while nobody touches it: what each receiver gets, as a function of its ticks."""

import math
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

import numpy as np

from testbed.emulation.air import impairments
from testbed.emulation.air._interference import interference
from testbed.emulation.air.controls import Controls
from testbed.emulation.air.impairments import amplitude
from testbed.emulation.air.propagation import carry, draw_rays
from testbed.emulation.air.settings import (
    REFERENCE_POWER,
    REFERENCE_RX_GAIN_DB,
    REFERENCE_TX_GAIN_DB,
    AirSettings,
    Hardware,
    HopSettings,
    Mixer,
)
from testbed.emulation.air.waveforms import Cycle, Origin, Tag, Waveform
from testbed.phy.channel.oscillator import Oscillator
from testbed.phy.channel.radio_path import RadioPath, Ray
from testbed.phy.channel.truth import Forward, Scene
from testbed.phy.waveform.sequences import random_words
from testbed.radios import ROLES, Samples

_HEARS = {
    "source": (),
    "relay": ("source",),
    "repeater": ("source",),
    "destination": ("relay", "repeater", "source"),
}


@dataclass(frozen=True)
class _RadioState:
    """A radio or the repeater. Its rate and carriers are the true ones."""

    flaws: Mixer
    controls: Controls
    rate_hz: float
    rx_hz: float
    tx_hz: float


@dataclass(frozen=True)
class Composition:
    """What a receiver's samples are made of, for the truth."""

    origin: Origin | None = None  # at the relay
    scene: Scene = Scene()  # noqa: RUF009 (frozen)
    relay_lag: int = 0


@dataclass(frozen=True, eq=False)
class AirState:
    """Every setting, knob and waveform, from `start_s` until one of them changes."""

    start_s: float
    settings: AirSettings
    controls: Mapping[str, Controls]
    waveforms: Mapping[str, Waveform | None]

    def rate_hz(self, role: str) -> float:
        """A radio's true sample rate."""
        return self._devices[role].rate_hz

    def tick(self, role: str, time_s: float) -> int:
        """A radio's first tick that is not before `time_s`."""
        return math.ceil(time_s * self.rate_hz(role) - 1e-3)

    def receive(self, name: str, start: int, count: int) -> Samples:
        """What a device's receiver puts out."""
        samples = impairments.noise(self._seed(f"{name} noise"), start, count)
        samples = samples * np.float32(self._noise(name) ** 0.5)
        for sender in _HEARS[name]:
            if (path := self._paths.get((sender, name))) is not None:
                samples += carry(path, partial(self._send, sender), start, count)
        device, hop = self._devices[name], self._hop(name)
        if _HEARS[name] and (hop.tones or hop.noise_bursts):
            seed = self._seed("second hop's band" if name == "destination" else "first hop's band")
            mixer = self._oscillator(name, "rx")
            others = interference(hop, seed, device.rate_hz, mixer, start, count)
            gain = amplitude(device.controls.rx_gain_db - REFERENCE_RX_GAIN_DB)
            samples += np.float32(REFERENCE_POWER**0.5 * gain) * others
        flaws = device.flaws
        if not isinstance(flaws, Hardware):
            return samples
        samples = impairments.unbalance(samples, flaws.iq_gain_db, flaws.iq_phase_deg)
        if flaws.dc_dbfs is not None:
            samples += self._constant(f"{name} dc", flaws.dc_dbfs)
        return impairments.convert(samples, flaws.bits)

    def describe(self, role: str, tick: int) -> tuple[Composition, float]:
        """What `role` hears at `tick`, and the time until which that is known to hold."""
        rate_hz = self.controls[role].sample_rate_hz
        senders = (sender for sender, receiver in self._paths if receiver == role)
        rates_hz = (self.controls.get(s, self.controls["source"]).sample_rate_hz for s in senders)
        if any(abs(other_hz / rate_hz - 1) > 0.01 for other_hz in rates_hz):
            return Composition(), math.inf  # an agent resamples, by a filter unknown to the air
        time_s = tick / self.rate_hz(role)
        source, until_s = self._tag("source", time_s)
        if role != "destination":
            return Composition(origin=self._origin(role, source)), until_s
        relay, relay_until_s = self._tag("relay", time_s)
        waveform, looping = self.waveforms["relay"], self.controls["relay"].loopback
        training = self._paths.get(("relay", role)) if waveform and not looping else None
        ways: list[tuple[str, Tag]] = [
            ("repeater", Tag(origin=self._origin("repeater", source))),
            ("relay", Tag(origin=self._origin("relay", source)) if looping else relay),
            ("source", Tag(origin=self._unrelayed(source))),
        ]
        forwards = []
        for name, tag in ways:
            if tag.origin is not None and (second := self._paths.get((name, role))) is not None:
                replayed = tag is relay and isinstance(waveform, Cycle)
                forward = Forward(
                    first=tag.origin.first,
                    gain=(tag.gain.real, tag.gain.imag),
                    second=second,
                    source_start=tag.origin.source_start,
                    source_period=tag.origin.source_period,
                    replay=(tag.burst_start, _period(waveform) or 1) if replayed else None,
                )
                forwards.append((forward, tag.lag))
        # Two ways at once make a channel that the two-hop model does not describe.
        only, lag = forwards[0] if len(forwards) == 1 else (None, 0)
        scene = Scene(forward=only, training=training)
        return Composition(scene=scene, relay_lag=lag), min(until_s, relay_until_s)

    def _tag(self, role: str, time_s: float) -> tuple[Tag, float]:
        if (waveform := self.waveforms[role]) is None:
            return Tag(), math.inf
        tag, following = waveform.tag_at(self.tick(role, time_s))
        return tag, math.inf if following is None else following / self.rate_hz(role)

    def _origin(self, receiver: str, source: Tag) -> Origin | None:
        path, waveform = self._paths.get(("source", receiver)), self.waveforms["source"]
        if path is None or waveform is None:
            return None
        return Origin(path, source.burst_start, _period(waveform))

    def _unrelayed(self, source: Tag) -> Origin | None:
        """The truth has two hops, so a direct link's first is a wire that changes nothing."""
        if (waveform := self.waveforms["source"]) is None or not self._tuned_to_source:
            return None
        rate_hz, still = self.rate_hz("source"), Oscillator(seed=0, variance=0.0)
        wire = RadioPath(
            rays=(Ray(0.0, 1.0, 0.0),),
            amplitude=1.0,
            tx_rate_hz=rate_hz,
            rx_rate_hz=rate_hz,
            offset_hz=0.0,
            tx_oscillator=still,
            rx_oscillator=still,
            noise=0.0,
        )
        return Origin(wire, source.burst_start, _period(waveform))

    @cached_property
    def _tuned_to_source(self) -> bool:
        """Whether the source's carrier lies in the destination's band."""
        source, destination = self._devices["source"], self._devices["destination"]
        return abs(source.tx_hz - destination.rx_hz) < destination.rate_hz / 2

    def _send(self, name: str, start: int, count: int) -> Samples:
        """What a device's amplifier puts out, over its gain."""
        device = self._devices[name]
        controls, flaws = device.controls, device.flaws
        if controls.loopback:
            samples = self.receive(name, start, count)
        elif (waveform := self.waveforms[name]) is not None:
            samples = waveform.read(start, count)
        else:
            step = 2 * np.pi * controls.tone_hz / controls.sample_rate_hz
            level = np.full(count, controls.tone_amplitude, np.complex64)
            samples = impairments.rotate(level, step * np.arange(start, start + count))
        if isinstance(flaws, Hardware):
            samples = impairments.convert(samples, flaws.bits)
            samples = impairments.unbalance(samples, flaws.iq_gain_db, flaws.iq_phase_deg)
            if flaws.leak_dbfs is not None:
                samples += self._constant(f"{name} leak", flaws.leak_dbfs)
        if flaws.saturation_db is None:
            return samples
        return impairments.compress(samples, amplitude(flaws.saturation_db - controls.tx_gain_db))

    @cached_property
    def _devices(self) -> dict[str, _RadioState]:
        devices: dict[str, _RadioState] = {}
        for role in ROLES:
            flaws, knobs = getattr(self.settings, role), self.controls[role]
            ppm = self.settings.source.ppm if self.settings.radios == 1 else flaws.ppm
            flaws = _with_its_own(flaws, knobs)
            fast = (1 + (0 if knobs.locked else ppm) / 1e6) / (1 + knobs.correction_ppm / 1e6)
            nominal = (knobs.sample_rate_hz, knobs.rx_frequency_hz, knobs.tx_frequency_hz)
            devices[role] = _RadioState(flaws, knobs, *(value * fast for value in nominal))
        if (repeater := self.settings.repeater) is not None:
            offset_hz = repeater.offset_hz * (1 + repeater.ppm / 1e6)
            rate_hz, centre_hz = _repeater_band(devices, offset_hz)
            gain_db = REFERENCE_TX_GAIN_DB + repeater.gain_db
            devices["repeater"] = _RadioState(
                flaws=repeater,
                controls=Controls(tx_gain_db=gain_db, tx_powered=True, loopback=True),
                rate_hz=rate_hz,
                rx_hz=centre_hz,
                tx_hz=centre_hz + offset_hz,
            )
        return devices

    @cached_property
    def _paths(self) -> dict[tuple[str, str], RadioPath]:
        """The ways from each transmitter that is on to each receiver whose band it touches."""
        paths = {}
        for receiver, rx in self._devices.items():
            for sender in _HEARS[receiver]:
                hop_name = "first_hop"
                if receiver == "destination":
                    hop_name = "direct" if sender == "source" else "second_hop"
                hop = getattr(self.settings, hop_name)
                loss_db = self.settings.direct_loss_db if hop_name == "direct" else hop.loss_db
                tx = self._devices.get(sender)
                if tx is None or not tx.controls.tx_powered:
                    continue
                if abs(tx.tx_hz - rx.rx_hz) >= (tx.rate_hz + rx.rate_hz) / 2:
                    continue
                bits = rx.flaws.bits if isinstance(rx.flaws, Hardware) else None
                paths[sender, receiver] = RadioPath(
                    rays=draw_rays(hop, self._seed(hop_name)),
                    amplitude=amplitude(tx.controls.tx_gain_db - loss_db + rx.controls.rx_gain_db),
                    tx_rate_hz=tx.rate_hz,
                    rx_rate_hz=rx.rate_hz,
                    offset_hz=tx.tx_hz - rx.rx_hz,
                    tx_oscillator=self._oscillator(sender, "tx"),
                    rx_oscillator=self._oscillator(receiver, "rx"),
                    noise=self._noise(receiver) + (impairments.rounding_noise(bits) if bits else 0),
                )
        return paths

    def _oscillator(self, name: str, chain: str) -> Oscillator:
        device = self._devices[name]
        mixes = name != "repeater" or chain == "tx"  # a repeater has one mixer
        return Oscillator(
            seed=self._seed(f"{name} {chain}"),
            variance=device.flaws.phase_noise * mixes,
            corner=device.flaws.pll_bandwidth_hz / device.rate_hz,
        )

    def _hop(self, receiver: str) -> HopSettings:
        """The hop whose band a receiver listens on, which sets its noise and interference."""
        settings = self.settings
        if receiver != "destination":
            return settings.first_hop
        direct = settings.radios < 3 or self._tuned_to_source
        return settings.direct if direct else settings.second_hop

    def _noise(self, name: str) -> float:
        gain_db = self._devices[name].controls.rx_gain_db - REFERENCE_RX_GAIN_DB
        return REFERENCE_POWER * amplitude(gain_db - self._hop(name).snr_db) ** 2

    def _constant(self, name: str, level_dbfs: float) -> np.complex64:
        return np.complex64(amplitude(level_dbfs) * np.exp(1j * self._seed(name)))

    def _seed(self, name: str) -> int:
        """A seed for one use, small enough to pass through any JSON reader."""
        return _seed_for(self.settings.seed, name)


def _repeater_band(devices: Mapping[str, _RadioState], offset_hz: float) -> tuple[float, float]:
    """The width and centre of the part of a repeater's input that is worked out.

    It has no clock or tuning, so that is the source's band. If the destination gets nothing of the
    source that way, it is the band that the destination does get, which holds only noise.
    """
    source, relay, destination = (devices[role] for role in ROLES)
    reach_hz = (source.rate_hz + destination.rate_hz) / 2
    passes = abs(source.tx_hz + offset_hz - destination.rx_hz) < reach_hz
    bypassed = abs(source.tx_hz - destination.rx_hz) < reach_hz
    left_idle = not source.controls.tx_powered and not math.isclose(
        source.rate_hz, destination.rate_hz, rel_tol=1e-3
    )
    if (left_idle or not passes) and not bypassed:
        return destination.rate_hz, destination.rx_hz - offset_hz
    # A hop's response is stated about its sender's carrier. For the second hop to be one channel
    # for both senders, the repeater's band must be centred on the relay radio's.
    centre_hz = relay.tx_hz - offset_hz
    near = abs(centre_hz - source.tx_hz) <= source.rate_hz / 4
    return source.rate_hz, centre_hz if near else source.tx_hz


def _with_its_own(flaws: Hardware, knobs: Controls) -> Hardware:
    """The bench's flaws, and those that an emulated model of radio always has."""
    dc_dbfs = knobs.dc_dbfs if flaws.dc_dbfs is None else flaws.dc_dbfs
    return flaws.model_copy(update={"bits": min(flaws.bits, knobs.bits), "dc_dbfs": dc_dbfs})


@lru_cache(maxsize=64)
def _seed_for(seed: int, name: str) -> int:
    return int(random_words(seed, zlib.crc32(name.encode()), 0)[0]) >> 16


def _period(waveform: Waveform | None) -> int | None:
    return len(waveform.samples) if isinstance(waveform, Cycle) else None
