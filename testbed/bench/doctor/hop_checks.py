"""The doctor's verdict on each hop, and on the two together."""

import math
from collections.abc import Iterator

from testbed import phy
from testbed.agent.waveform import RMS
from testbed.bench.doctor.finding import Finding, Status
from testbed.bench.hops import (
    GOOD_SNR_DB,
    LOUDEST_DBFS,
    Hop,
    Reading,
    measure,
    silence_remedy,
    weakness_remedy,
)
from testbed.bench.reach import Reach
from testbed.errors import TestbedError
from testbed.files import format_hertz
from testbed.radios import Bench, Role

_LEAST_SNR_DB = 6.0
_ROUNDING_DBFS = -68.0  # twelve bits' rounding is a quarter of the noise here
_MOST_SPACINGS = 10.0
_PPM_ROUNDING = 0.1
_SHARE = "run `testbed calibrate`, and give each agent's own bench file no other ppm"
_CALIBRATE = "run `testbed calibrate`"


def check_hops(reach: Reach, working: set[Role], link: phy.Link) -> Iterator[Finding]:
    """Send the comb over each hop whose radios are `working`."""
    bench = reach.bench
    ways: dict[str, tuple[Role, Role]] = {
        "first hop": ("source", "relay"),
        "second hop": ("relay", "destination"),
    }
    if bench.relay_mode == "external":
        # The relay's radio need not hear the source at all.
        ways = {"second hop": ways["second hop"], "external repeater": ("source", "destination")}
    elif bench.relay_mode == "direct":
        ways = {"direct link": ("source", "destination")}
    heard: list[Reading] = []
    for name, roles in ways.items():
        if absent := [role for role in roles if role not in working]:
            why = "is not working" if absent[0] in bench.nodes else "is not in this bench file"
            yield Finding(name, "skipped", f"the {absent[0]}'s radio {why}")
            continue
        try:
            hop = Hop.between(bench, *roles)
            reading = measure(reach.prober(*roles), hop)
        except TestbedError as error:
            yield Finding(name, "failed", str(error))
            continue
        check = _judge(reading, hop, link)
        if check.status != "failed":
            heard.append(reading)
        yield check
    if len(heard) == 2 and bench.relay_mode != "external":
        yield _both_hops(bench, heard[0], heard[1], link)


def _judge(reading: Reading, asked: Hop, link: phy.Link) -> Finding:
    hop = reading.hop
    lower = f"{_CALIBRATE}, lower the {hop.receiver}'s rx_gain_db, or add an attenuator"
    if reading.clipped:
        detail = f"the {hop.receiver} clips, at {reading.level_dbfs:.1f} dBFS"
        if reading.noise_dbfs > LOUDEST_DBFS:
            detail += f", and is at {reading.noise_dbfs:.1f} dBFS with the {hop.sender} silent"
        return Finding(hop.name, "failed", detail, lower)
    if reading.cfo_hz is None:
        detail = (
            f"the {hop.receiver} does not hear the {hop.sender}, which sends on "
            f"{format_hertz(hop.tx.frequency_hz)} at {hop.tx.gain_db:g} dB of gain"
        )
        return Finding(hop.name, "failed", detail, silence_remedy(reading))
    detail = (
        f"SNR {reading.snr_db:.1f} dB, level {reading.level_dbfs:.1f} dBFS, "
        f"{_offset(reading.cfo_hz, hop.sample_rate_hz, link)}"
    )
    if reading.broken:
        detail += " (the signal had breaks in it, so these may read low)"
    stronger = weakness_remedy(hop)
    if reading.noise_dbfs < _ROUNDING_DBFS:
        stronger = f"{_CALIBRATE}, or raise the {hop.receiver}'s rx_gain_db"
    stale = max(abs(hop.tx_ppm - asked.tx_ppm), abs(hop.rx_ppm - asked.rx_ppm)) > _PPM_ROUNDING
    findings: list[_Finding] = [
        ("warning", "an agent is using another ppm than this bench's", _SHARE) if stale else None,
        _cfo_finding(reading.cfo_hz, hop.sample_rate_hz, link),
        _snr_finding(reading.snr_db, stronger),
        ("warning", "packets will clip", lower) if reading.level_dbfs > LOUDEST_DBFS else None,
    ]
    return _worst(hop.name, detail, findings)


def _both_hops(bench: Bench, first: Reading, second: Reading, link: phy.Link) -> Finding:
    """What the two readings imply for a packet that is amplified and forwarded."""
    cfo_hz = (first.cfo_hz or 0.0) + (second.cfo_hz or 0.0)
    second_db = second.snr_db
    if bench.relay_mode == "loopback":  # it sends at the level that it hears, not a packet's
        second_db += first.level_dbfs - 20 * math.log10(RMS)
    one, two = 10 ** (first.snr_db / 10), 10 ** (second_db / 10)
    snr_db = 10 * math.log10(one * two / (one + two + 1))
    detail = f"expect SNR {snr_db:.1f} dB and {_offset(cfo_hz, bench.sample_rate_hz, link)}"
    findings = [
        _cfo_finding(cfo_hz, bench.sample_rate_hz, link),
        _snr_finding(snr_db, f"{_CALIBRATE}, then raise the weaker hop's tx_gain_db"),
    ]
    return _worst("both hops", detail, findings)


_Finding = tuple[Status, str, str] | None


def _offset(cfo_hz: float, rate_hz: float, link: phy.Link) -> str:
    return f"CFO {cfo_hz / 1e3:+.2f} kHz ({cfo_hz / rate_hz * link.carriers:+.2f} spacings)"


def _cfo_finding(cfo_hz: float, rate_hz: float, link: phy.Link) -> _Finding:
    if abs(cfo_hz) / rate_hz * link.carriers > _MOST_SPACINGS:
        return "failed", f"a capture needs it within ±{_MOST_SPACINGS:g} spacings", _CALIBRATE
    # Radios' filters are flat over about nine tenths of the band.
    if abs(cfo_hz) / rate_hz > 0.05:
        return "warning", "edge subcarriers fall outside the radios' filters", _CALIBRATE
    return None


def _snr_finding(snr_db: float, remedy: str) -> _Finding:
    if snr_db < _LEAST_SNR_DB:
        return "failed", "too weak for a useful capture", remedy
    return ("warning", "some packets may be missed", remedy) if snr_db < GOOD_SNR_DB else None


def _worst(name: str, detail: str, findings: list[_Finding]) -> Finding:
    found = [finding for finding in findings if finding is not None]
    if not found:
        return Finding(name, "ok", detail)
    status, problem, remedy = min(found, key=lambda finding: finding[0] != "failed")
    return Finding(name, status, f"{detail}: {problem}", remedy)
