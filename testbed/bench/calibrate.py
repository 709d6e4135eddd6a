"""Measures each radio's crystal against the destination's, and finds gains that do not clip."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import partial

from testbed.bench.hops import Hop, Reading, measure, silence_remedy
from testbed.bench.probes import Prober
from testbed.bench.reach import Reach
from testbed.errors import TestbedError
from testbed.radios import ROLES, Bench, Calibration, RadioCalibration, Range, Role

TARGET_DBFS = -16.0
"""Two decibels below the level at which packets are sent, which leaves room to drift."""
_LEVEL_TOLERANCE_DB = 1.0
_WANTED_SNR_DB = 30.0
_STEP_DB = 15.0
_SETTLED_HZ = 300.0
_MOST_PPM = 200.0
_MOST_ROUNDS = 24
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

    The relay is measured against the destination, and then the source against the relay, so the
    source and the destination need not hear each other. A transmit gain that the bench file gives
    is only ever lowered; one that it leaves out is raised from the least, up to `max_tx_gain_db`,
    until the hop has 30 dB of SNR.
    """
    bench, prober = reach.bench, reach.prober(*ROLES)
    # An agent keeps the ppm that it started with, so a correction cannot be tried through one.
    settle = partial(_settle, prober, bench, corrects=not reach.agents)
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

    figures: dict[Role, dict[str, float]] = {role: {} for role in ROLES}
    for reading in (first, second):
        hop = reading.hop
        figures[hop.sender]["tx_gain_db"] = hop.tx.gain_db
        if not _share_a_reference(bench, hop.sender):
            figures[hop.sender]["ppm"] = round(ppm[hop.sender], 3)
        figures[hop.receiver]["rx_gain_db"] = hop.rx.gain_db
        figures[hop.receiver]["noise_floor_dbfs"] = round(reading.noise_dbfs, 1)
    radios = {
        role: RadioCalibration(address=bench.node(role).address, **figures[role]) for role in ROLES
    }
    measured = datetime.now(UTC).isoformat(timespec="seconds")
    calibration = Calibration.model_validate({"measured": measured} | radios)
    warnings = _overruled(bench, figures)
    if reach.agents:
        warnings.append("agents read the calibration when they start: restart them")
    return CalibrationOutcome(calibration, [first, second], warnings)


def _settle(
    prober: Prober, bench: Bench, hop: Hop, *, corrects: bool, rx_ceiling_db: float | None = None
) -> Reading:
    """Adjust the gains and the sender's ppm until a fresh reading asks for no change."""
    sender = bench.node(hop.sender)
    rx_gains = bench.node(hop.receiver).profile.limits.rx_gain_db
    if rx_ceiling_db is not None:
        rx_gains = Range(rx_gains.low, rx_ceiling_db)
    highest = sender.max_tx_gain_db if sender.tx_gain_db is None else sender.tx_gain_db
    assert highest is not None  # a bench file with no limit is refused
    tx_gains = sender.profile.limits.tx_gain_db
    tx_gains = Range(tx_gains.low, min(tx_gains.high, highest))
    may_raise = sender.tx_gain_db is None

    for _ in range(_MOST_ROUNDS):
        reading = measure(prober, hop)
        tx_db, rx_db = _next_gains(reading, hop, tx_gains, rx_gains, may_raise)
        if tx_db < hop.tx.gain_db:
            may_raise = False
        wanted = hop.with_gains(tx_db=tx_db, rx_db=rx_db)
        corrected = replace(wanted, tx_ppm=_ppm(reading))
        if wanted != hop or (corrects and abs(reading.cfo_hz or 0) > _SETTLED_HZ):
            hop = corrected
        elif tx_db - _BACK_OFF_DB >= tx_gains.low and _compresses(prober, reading):
            hop, may_raise = corrected.with_gains(tx_db=tx_db - _BACK_OFF_DB), False
        else:
            return reading
    raise TestbedError(
        f"the {hop.name} does not hold still: its level or CFO changed in each of {_MOST_ROUNDS} "
        "readings. Let the radios warm up, tighten the cables, and look for other signals"
    )


def _next_gains(
    reading: Reading, hop: Hop, tx_gains: Range, rx_gains: Range, may_raise: bool
) -> tuple[float, float]:
    """The transmit and receive gains to try next, or the present ones if they will do."""
    tx_db, rx_db = hop.tx.gain_db, hop.rx.gain_db
    error_db = TARGET_DBFS - reading.level_dbfs
    if reading.clipped:
        error_db = min(error_db, -_BACK_OFF_DB)
    if abs(error_db) > _LEVEL_TOLERANCE_DB:
        wanted = rx_gains.clip(round(rx_db + min(error_db, 2 * _STEP_DB)))
        if wanted != rx_db:
            return tx_db, wanted
        if error_db < 0:
            if tx_db <= tx_gains.low:
                raise TestbedError(
                    f"the {hop.name} is too loud for the {hop.receiver} even at the least gains: "
                    "add an attenuator before its RX port"
                )
            return tx_gains.clip(round(tx_db + error_db)), rx_db
    shortfall_db = _STEP_DB if reading.cfo_hz is None else _WANTED_SNR_DB - reading.snr_db
    if may_raise and tx_db < tx_gains.high and shortfall_db > _LEVEL_TOLERANCE_DB:
        step_db = round(min(shortfall_db, _STEP_DB))
        return tx_gains.clip(round(tx_db + step_db)), rx_db
    if reading.cfo_hz is None:
        raise TestbedError(
            f"the {hop.receiver} does not hear the {hop.sender}, even at {tx_db:g} dB of transmit "
            f"gain and {rx_db:g} dB of receive gain: {silence_remedy(hop)}"
        )
    return tx_db, rx_db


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
    return "internal" not in (bench.node(role).clock_source, bench.node("destination").clock_source)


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
