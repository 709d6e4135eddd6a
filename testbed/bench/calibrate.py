"""Measures each radio's crystal against the destination's, and finds gains that do not clip."""

import math
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import partial

from testbed.bench.hops import GOOD_SNR_DB, LOUDEST_DBFS, Hop, Reading, measure, silence_remedy
from testbed.bench.probes import Prober
from testbed.bench.reach import Reach
from testbed.errors import TestbedError
from testbed.radios import Bench, Calibration, RadioCalibration, Range, Role

TARGET_DBFS = -16.0
"""Two decibels below the level at which packets are sent, which leaves room to drift."""
_LEVEL_TOLERANCE_DB = 1.0
_WANTED_SNR_DB = 30.0
_STEP_DB = 15.0
_SETTLED_HZ = 300.0
_MOST_PPM = 200.0
_MOST_ROUNDS = 40
_MOST_CORRECTIONS = 3
_MOST_BACKOFF_DB = 45.0  # the comb is then two steps of a 12-bit DAC
_BACK_OFF_DB = 3.0
_MOST_COMPRESSION_DB = 0.3


@dataclass(frozen=True)
class CalibrationOutcome:
    """The figures to save, each hop's last reading, and what the user should know."""

    calibration: Calibration
    readings: list[Reading]
    warnings: list[str]


def calibrate(reach: Reach) -> CalibrationOutcome:
    """Calibrate a bench that was loaded without its calibration.

    A relay is measured against the destination, and then the source against the relay, so only on
    a direct link need the source and the destination hear each other. A transmit gain that the
    bench file gives is kept, unless the amplifier compresses. One that it leaves out is raised from
    the least, up to `max_tx_gain_db`, until the hop has 30 dB of SNR at the target level.
    """
    bench, prober = reach.bench, reach.prober(*reach.bench.roles, nearest_gain=True)
    # An agent applies its own ppm, so a correction cannot be tried through one.
    readings, ppm = _settle_hops(prober, bench, corrects=not (reach.agents or bench.one_radio))
    figures: dict[Role, dict[str, float]] = {role: {} for role in bench.roles}
    for reading in readings:
        hop = reading.hop
        figures[hop.sender]["tx_gain_db"] = hop.tx.gain_db
        if not _share_a_reference(bench, hop.sender):
            figures[hop.sender]["ppm"] = round(ppm[hop.sender], 3)
        figures[hop.receiver]["rx_gain_db"] = hop.rx.gain_db
        figures[hop.receiver]["noise_floor_dbfs"] = round(reading.noise_dbfs, 1)
    radios = {
        role: RadioCalibration(address=bench.node(role).address, **own)
        for role, own in figures.items()
    }
    measured = datetime.now(UTC).isoformat(timespec="seconds")
    calibration = Calibration.model_validate({"measured": measured} | radios)
    warnings = _overruled(bench, figures) + [w for each in readings for w in _shortcomings(each)]
    if bench.relay_mode == "direct" and bench.relay is not None:
        warnings.append(
            "the relay was not measured, and keeps any earlier figures. The other gains now suit "
            "the direct link: before relayed captures, calibrate in the relay's relay_mode"
        )
    return CalibrationOutcome(calibration, readings, warnings)


def _settle_hops(
    prober: Prober, bench: Bench, *, corrects: bool
) -> tuple[list[Reading], dict[Role, float]]:
    """Each hop's last reading, and each sender's ppm against the destination."""
    settle = partial(_settle, prober, bench, corrects=corrects)
    if bench.relay_mode == "direct":
        only = settle(Hop.between(bench, "source", "destination"))
        return [only], {"source": _ppm(only)}
    second = settle(Hop.between(bench, "relay", "destination"))
    ppm: dict[Role, float] = {"relay": _ppm(second)}
    if bench.relay_mode == "external":
        hop = replace(Hop.between(bench, "source", "destination"), rx=second.hop.rx)
        first = settle(hop, rx_ceiling_db=second.hop.rx.gain_db)
        ppm["source"] = _ppm(first)
        second = measure(prober, second.hop.with_gains(rx_db=first.hop.rx.gain_db))
    else:
        hop = replace(Hop.between(bench, "source", "relay"), rx_ppm=ppm["relay"])
        first = settle(hop)
        ppm["source"] = _ppm(first) + ppm["relay"] - first.hop.rx_ppm
    return [first, second], ppm


def _settle(
    prober: Prober, bench: Bench, hop: Hop, *, corrects: bool, rx_ceiling_db: float | None = None
) -> Reading:
    """Adjust the gains and the sender's ppm until a fresh reading asks for no change."""
    sender = bench.node(hop.sender)
    rx_gains = bench.node(hop.receiver).profile.limits.rx_gain_db
    if rx_ceiling_db is not None:
        rx_gains = Range(rx_gains.low, rx_ceiling_db)
    least_db = sender.profile.limits.tx_gain_db.low
    if sender.tx_gain_db is None:
        assert sender.max_tx_gain_db is not None  # a bench file with no limit is refused
        tx_gains = sender.profile.limits.tx_gain_db.within(Range(least_db, sender.max_tx_gain_db))
    else:
        tx_gains = Range(sender.tx_gain_db, sender.tx_gain_db)
    corrections = _MOST_CORRECTIONS * corrects

    for _ in range(_MOST_ROUNDS):
        reading = measure(prober, hop)
        if not reading.clipped:
            hop = replace(hop, tx_ppm=_ppm(reading))
        tx_db, rx_db = _next_gains(reading, hop, tx_gains, rx_gains)
        if (tx_db, rx_db) == (hop.tx.gain_db, hop.rx.gain_db):
            _require_usable(prober, bench, reading)
            if corrections and abs(reading.cfo_hz or 0) > _SETTLED_HZ:
                corrections -= 1
                continue
            tx_db = reading.hop.tx.gain_db - _BACK_OFF_DB
            if tx_db < least_db or not _compresses(prober, reading):
                return reading
        if tx_db < hop.tx.gain_db:  # it was too loud, so it is never raised again
            tx_gains = Range(min(tx_gains.low, tx_db), tx_db)
        hop = hop.with_gains(tx_db=tx_db, rx_db=rx_db)
    raise TestbedError(
        f"the {hop.name} does not hold still: its level changed in each of {_MOST_ROUNDS} "
        "readings. Let the radios warm up, tighten the cables, and look for other signals"
    )


def _next_gains(
    reading: Reading, asked: Hop, tx_gains: Range, rx_gains: Range
) -> tuple[float, float]:
    """The transmit and receive gains to try next, or those just asked for if no others are better.

    A radio may give less than its profile's range, and then answers with its nearest gain.
    """
    tx_db, rx_db = asked.tx.gain_db, asked.rx.gain_db
    error_db = min(TARGET_DBFS - reading.level_dbfs, 2 * _STEP_DB)
    if reading.clipped:
        error_db = min(error_db, -_BACK_OFF_DB)
    if abs(error_db) > _tolerance_db(asked):
        wanted_db = rx_gains.clip(round(reading.hop.rx.gain_db + error_db))
        if (wanted_db - rx_db) * error_db > 0:
            return tx_db, wanted_db
        if error_db < 0:
            return tx_gains.clip(round(reading.hop.tx.gain_db + error_db)), rx_db
    # The receiver can do no more, so the transmitter makes up any lack of level or of SNR.
    if abs(error_db) <= _tolerance_db(asked):
        error_db = 0.0
    lack_db = _STEP_DB if reading.cfo_hz is None else max(error_db, _WANTED_SNR_DB - reading.snr_db)
    if lack_db > _LEVEL_TOLERANCE_DB:
        return tx_gains.clip(round(tx_db + min(lack_db, _STEP_DB))), rx_db
    return tx_db, rx_db


def _tolerance_db(hop: Hop) -> float:
    """How near the target a level must come. A receiver with coarse steps cannot come as near."""
    step_db = hop.rx_limits.rx_gain_step_db if hop.rx_limits else 1.0
    return max(_LEVEL_TOLERANCE_DB, (step_db + _LEVEL_TOLERANCE_DB) / 2)


def _require_usable(prober: Prober, bench: Bench, reading: Reading) -> None:
    """Refuse a hop that is dead, or would clip, at the best gains that there are."""
    hop = reading.hop
    gains = f"{hop.tx.gain_db:g} dB of transmit gain and {hop.rx.gain_db:g} dB of receive gain"
    if reading.clipped or reading.level_dbfs > LOUDEST_DBFS:
        excess_db, exact = _excess_db(prober, reading, bench.node(hop.sender).profile.limits.bits)
        remedy = (
            f"add {'' if exact else 'more than '}{excess_db} dB of attenuation, with an attenuator "
            "before its RX port"
        )
        softer_db = hop.tx.gain_db - excess_db
        if reading.noise_dbfs > LOUDEST_DBFS:
            remedy += f". It is that loud with the {hop.sender} silent, so look for other signals"
        elif exact and softer_db >= bench.node(hop.sender).profile.limits.tx_gain_db.low:
            remedy += f", or set {hop.sender}.tx_gain_db = {softer_db:g} in the bench file"
        raise TestbedError(
            f"the {hop.name} is too loud for the {hop.receiver}'s least gain ({gains}): {remedy}"
        )
    if reading.cfo_hz is None:
        raise TestbedError(
            f"the {hop.receiver} does not hear the {hop.sender}, even at {gains}: "
            f"{silence_remedy(reading)}"
        )


def _excess_db(prober: Prober, reading: Reading, dac_bits: int) -> tuple[int, bool]:
    """How far a hop is above the target level, and whether that is exact or only the least.

    Clipping hides the level, so the comb is sent with smaller samples until it no longer clips.
    """
    backoff_db, most_db = 0.0, _MOST_BACKOFF_DB - 6 * max(12 - dac_bits, 0) - _STEP_DB
    while reading.clipped and reading.noise_dbfs < LOUDEST_DBFS and backoff_db <= most_db:
        backoff_db += _STEP_DB
        reading = measure(prober, reading.hop, backoff_db)
    return round(reading.level_dbfs + backoff_db - TARGET_DBFS), not reading.clipped


def _shortcomings(reading: Reading) -> list[str]:
    """What no gain could mend, on a hop that can be used all the same."""
    hop, warnings = reading.hop, []
    if reading.broken:
        warnings.append(
            f"the {hop.sender}'s signal had breaks in it, so the {hop.receiver}'s gain may be "
            "wrong: look for other signals, or calibrate on a less busy host"
        )
    if reading.snr_db < GOOD_SNR_DB:
        warnings.append(
            f"the {hop.name} has only {reading.snr_db:.1f} dB of SNR: take out some attenuation, "
            f"or allow the {hop.sender} more transmit gain"
        )
    if (excess_db := round(reading.level_dbfs - TARGET_DBFS)) > math.ceil(_tolerance_db(hop)):
        warnings.append(
            f"the {hop.name} is loud for the {hop.receiver}'s least gain: add {excess_db} dB of "
            "attenuation before its RX port"
        )
    return warnings


def _ppm(reading: Reading) -> float:
    """The sender's correction that would leave no CFO."""
    hop = reading.hop
    if reading.cfo_hz is None:
        return hop.tx_ppm
    ppm = ((1 + hop.tx_ppm / 1e6) * (1 + reading.cfo_hz / hop.tx.frequency_hz) - 1) * 1e6
    if abs(ppm) > _MOST_PPM:
        raise TestbedError(
            f"the {hop.name} is {reading.cfo_hz / 1e3:+.0f} kHz off, more than any crystal: check "
            "offset_hz and each radio's reference, or calibrate at a higher sample rate"
        )
    return ppm


def _compresses(prober: Prober, reading: Reading) -> bool:
    """Whether the level falls by less than the transmit gain does."""
    if reading.snr_db < 10:  # noise would decide
        return False
    softer = measure(prober, reading.hop.with_gains(tx_db=reading.hop.tx.gain_db - _BACK_OFF_DB))
    asked_db = reading.hop.tx.gain_db - softer.hop.tx.gain_db
    got_db = reading.signal_dbfs - softer.signal_dbfs
    return asked_db - got_db > _MOST_COMPRESSION_DB


def _share_a_reference(bench: Bench, role: Role) -> bool:
    """Whether a radio is locked to the destination's, so that any ppm would be mere noise."""
    sources = bench.node(role).clock_source, bench.node("destination").clock_source
    return bench.one_radio or "internal" not in sources


def _overruled(bench: Bench, figures: dict[Role, dict[str, float]]) -> list[str]:
    """The figures that captures will not use, because the bench file gives its own."""
    warnings = []
    for role, measured in figures.items():
        for key, tolerance in (("ppm", 0.2), ("rx_gain_db", 1.0), ("tx_gain_db", 1.0)):
            given = getattr(bench.node(role), key)
            if given is not None and abs(measured.get(key, given) - given) > tolerance:
                warnings.append(
                    f"the bench file's {role}.{key} = {given:g} overrides the measured "
                    f"{measured[key]:g}: change that line, or delete it"
                )
    return warnings
