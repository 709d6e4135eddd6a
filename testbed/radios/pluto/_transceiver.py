"""The AD936x's settings, as the attributes of ADI's kernel driver."""

import math
from typing import Any

from testbed.radios.profile import Profile
from testbed.radios.radio import RadioError
from testbed.radios.settings import Limits, Range, Settings, Tuning

_LEAST_GAIN_DB = -89.75


class Transceiver:
    """It takes no lock, and lets libiio's `OSError` through."""

    def __init__(self, sdr: Any, profile: Profile) -> None:
        self._sdr, self._profile, self._phy = sdr, profile, sdr._ctrl
        self._rx_lo = self._phy.find_channel("altvoltage0", True)
        self._tx_lo = self._phy.find_channel("altvoltage1", True)
        self._clocks: tuple[float, float] | None = None  # the rate asked for, and the rate given
        about = sdr.ctx.attrs
        major, minor, _ = sdr.ctx.version
        self.description = (
            f"{about.get('hw_model', profile.name)}, serial {about.get('hw_serial') or 'unknown'}, "
            f"firmware {about.get('fw_version', 'unknown')}, iiod {major}.{minor}"
        )
        # The figure from boot: the live one may hold an earlier session's correction.
        self._crystal_hz = float(about.get("ad9361-phy,xo_correction", profile.pluto.crystal_hz))

    def limits(self) -> Limits:
        """The profile's, narrowed by the device's.

        The sample rates on offer depend on the FIR filter in use, and the RX gains on the band.
        The TX gains are not asked for: up to firmware v0.28 the answer is in thousandths of a dB
        of attenuation, so that its least value is full power.
        """
        stated = self._profile.limits
        rx_lo = _available(self._rx_lo, "frequency", stated.frequency_hz)
        chain = self._phy.find_channel("voltage0", False)
        return stated.model_copy(
            update={
                "frequency_hz": _available(self._tx_lo, "frequency", rx_lo),
                "bandwidth_hz": _available(chain, "rf_bandwidth", stated.bandwidth_hz),
            }
        )

    def wake(self) -> None:
        """Asleep, it refuses even a lower gain. In state `alert` it does not yet transmit."""
        if self._phy.attrs["ensm_mode"].value == "sleep":
            self._phy.attrs["ensm_mode"].value = "alert"

    def attenuate(self) -> None:
        """Drop to the least gain, and make sure of it."""
        # A second transmitter shares the LO and the loopback, and starts at -10 dB.
        channels = (self._phy.find_channel(name, True) for name in ("voltage0", "voltage1"))
        gains = [c.attrs["hardwaregain"] for c in channels if c and "hardwaregain" in c.attrs]
        for gain in gains:
            gain.value = str(_LEAST_GAIN_DB)
        self._sdr.loopback = 0
        loudest_db = max(float(gain.value.split()[0]) for gain in gains)
        if loudest_db > _LEAST_GAIN_DB + 1:
            raise RadioError(
                f"{self.description} was set to its least transmit gain, but reads back "
                f"{loudest_db:g} dB: stop any other program that uses it, or update its firmware"
            )

    def power_transmitter(self, on: bool) -> None:
        """Its LO leaks through any attenuation until it is powered down."""
        self._tx_lo.attrs["powerdown"].value = str(int(not on))

    def apply(self, settings: Settings, limits: Limits) -> Settings:
        """Set a silent radio, and read the settings back."""
        sdr, rx, tx = self._sdr, settings.rx, settings.tx
        bandwidth = int(limits.bandwidth_hz.clip(settings.bandwidth_hz or settings.sample_rate_hz))
        self._undo_other_programs()
        # A new rate or bandwidth runs the TX quadrature calibration, even on a radio that is only
        # to receive. It needs the LO, and holds for the frequency that the LO is on.
        self.power_transmitter(True)
        try:
            if tx is not None:
                sdr.tx_lo = round(tx.frequency_hz)
            self._set_clocks(settings)
            sdr.rx_rf_bandwidth = sdr.tx_rf_bandwidth = bandwidth
        finally:
            self.power_transmitter(False)
        return Settings(
            sample_rate_hz=sdr.sample_rate,
            rx=None if rx is None else self._tune_receiver(rx, limits),
            tx=None if tx is None else self._try_transmit_gain(tx),
            bandwidth_hz=sdr.tx_rf_bandwidth if rx is None else sdr.rx_rf_bandwidth,
            ppm=(float(self._phy.attrs["xo_correction"].value) / self._crystal_hz - 1) * 1e6,
        )

    def _undo_other_programs(self) -> None:
        attrs = self._phy.attrs
        self._phy.debug_attrs["bist_prbs"].value = "0"  # clears the self-test's tone too
        if attrs["ensm_mode"].value != "fdd":
            attrs["ensm_mode"].value = "fdd"
        attrs["calib_mode"].value = "auto"
        self._rx_lo.attrs["powerdown"].value = "0"

    def _set_clocks(self, settings: Settings) -> None:
        """Loading the FIR filter is slow, so it is skipped if the radio is as it was left."""
        sdr, crystal = self._sdr, self._phy.attrs["xo_correction"]
        corrected = round(self._crystal_hz * (1 + settings.ppm * 1e-6))
        rates = (settings.sample_rate_hz, sdr.sample_rate)
        if float(crystal.value) != corrected or rates != self._clocks:
            self._clocks = None
            crystal.value = str(corrected)
            sdr.sample_rate = round(settings.sample_rate_hz)
            self._clocks = (settings.sample_rate_hz, sdr.sample_rate)
        # Other programs leave the FPGA's by-8 filters on, which the chip's rate does not show.
        for core, output in ((sdr._rxadc, False), (sdr._txdac, True)):
            stream = core.find_channel("voltage0", output).attrs
            if "sampling_frequency_available" in stream:
                offered = stream["sampling_frequency_available"].value.strip("[] \n").split()
                stream["sampling_frequency"].value = max(offered, key=int)

    def _tune_receiver(self, rx: Tuning, limits: Limits) -> Tuning:
        sdr, options = self._sdr, self._profile.pluto
        chain = self._phy.find_channel("voltage0", False)
        sdr.rx_lo = round(rx.frequency_hz)
        sdr.gain_control_mode_chan0 = "manual"  # or the gain is ignored
        gains = _available(chain, "hardwaregain", limits.rx_gain_db)
        gains.require("rx_gain_db", rx.gain_db, f"at this frequency the {limits.name}")
        sdr.rx_hardwaregain_chan0 = float(round(rx.gain_db))
        for name, on in (
            ("bb_dc_offset_tracking_en", options.dc_tracking),
            ("rf_dc_offset_tracking_en", options.dc_tracking),
            ("quadrature_tracking_en", options.quadrature_tracking),
        ):
            chain.attrs[name].value = str(int(on))
        return Tuning(frequency_hz=sdr.rx_lo, gain_db=sdr.rx_hardwaregain_chan0)

    def _try_transmit_gain(self, tx: Tuning) -> Tuning:
        """With the LO off. The gain is rounded down, so that a limit holds."""
        self._sdr.tx_hardwaregain_chan0 = math.floor(4 * tx.gain_db) / 4
        gain_db = float(self._sdr.tx_hardwaregain_chan0)
        self.attenuate()
        return Tuning(frequency_hz=self._sdr.tx_lo, gain_db=gain_db)


def _available(channel: Any, name: str, stated: Range) -> Range:
    """`stated`, narrowed by an attribute "[lowest step highest]" unless that disagrees with it."""
    try:
        low, _, high = map(float, channel.attrs[f"{name}_available"].value.strip("[] \n").split())
    except (KeyError, ValueError):
        return stated
    narrowed = stated.within(Range(low, high))
    return narrowed if narrowed.low < narrowed.high else stated
