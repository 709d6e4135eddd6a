"""`calibrate` over losses, noise levels and drivers, against a link budget."""

import math
import re

import numpy as np
import pytest

from testbed.errors import TestbedError
from testbed.radios import calibration_path, load_bench
from tests.bench.checkup import calibrate, write_bench
from tests.needs import needs

ENDS = {"first_hop": ("source", "relay"), "second_hop": ("relay", "destination")}
# The receive gains that each has at 2.4 GHz, from the data sheets.
RX_GAINS = {"sim": (-3, 71), "pluto-emulated": (-3, 71), "usrp-emulated": (0, 76)}
RX_GAINS["n210-emulated"] = (0, 38)
# On soapy-emulated, each hop's receiver has its own gains, and its widest step between them.
SOAPY_RECEIVERS = {"first_hop": ((0, 116), 2), "second_hop": ((0, 49.6), 4)}


def attenuation_asked(message):
    return int(re.search(r"add (?:more than )?(\d+) dB of attenuation", message)[1])


def check_against_the_budget(folder, name, hop, loss_db, snr_db, free):
    """At a shipped bench's gains and attenuation, a hop has `snr_db`, and a level of -14 dBFS."""
    needs(name)
    shipped = load_bench(name)
    rx_gains, step_db = SOAPY_RECEIVERS[hop] if name == "soapy-emulated" else (RX_GAINS[name], 1)
    sender, receiver = (shipped.node(role) for role in ENDS[hop])
    bits = receiver.profile.limits.bits
    own_loss_db = shipped.air.get(hop, {}).get("loss_db", 0)
    air = {hop: {"taps": 1, "loss_db": own_loss_db + loss_db, "snr_db": snr_db}}
    changes = {ENDS[hop][0]: {"tx_gain_db": None}} if free else {}
    bench = write_bench(folder, name, air=air, **changes)

    def level_dbfs(tx_db, rx_db):
        power = 10 ** ((tx_db - sender.tx_gain_db - loss_db) / 10) + 10 ** (-snr_db / 10)
        return -14 + 10 * math.log10(power) + rx_db - receiver.profile.rx_gain_db

    least_db, most_db = sender.profile.limits.tx_gain_db.low, sender.max_tx_gain_db
    if not free:
        least_db = most_db = sender.tx_gain_db
    softest_dbfs = level_dbfs(least_db, rx_gains[0])
    best_snr_db = snr_db - loss_db + most_db - sender.tx_gain_db
    try:
        saved, refusal = calibrate(bench), None
    except TestbedError as error:
        refusal = str(error)
        assert not calibration_path(bench).exists()
    if refusal and softest_dbfs > -11.5:
        if "more than" not in refusal:
            assert attenuation_asked(refusal) == pytest.approx(softest_dbfs + 16, abs=1)
        assert attenuation_asked(refusal) < softest_dbfs + 17
        return "loud"
    if refusal:
        assert re.search(f"the {ENDS[hop][1]} does not hear.*check the cable", refusal)
        assert best_snr_db < -15 or level_dbfs(most_db, rx_gains[1]) < -75 + 6 * (12 - bits)
        return "dead"
    assert softest_dbfs < -10.5
    assert best_snr_db > -25
    tuned = load_bench(bench)
    tx_db, rx_db = tuned.node(ENDS[hop][0]).tx_gain_db, tuned.node(ENDS[hop][1]).rx_gain_db
    assert least_db <= tx_db <= most_db
    assert rx_gains[0] <= rx_db <= rx_gains[1]
    target_dbfs = np.clip(-16, softest_dbfs, level_dbfs(most_db, rx_gains[1]))
    assert level_dbfs(tx_db, rx_db) == pytest.approx(target_dbfs, abs=1 + step_db / 2)
    assert best_snr_db - (most_db - tx_db) > min(best_snr_db, 30) - 1.5
    if best_snr_db < 14:
        assert any("dB of SNR" in warning for warning in saved["warnings"])
    return "calibrated"


@pytest.mark.parametrize(
    ("loss_db", "snr_db", "free", "outcome"),
    [
        (46, 70, False, "calibrated"),
        (-40, 30, False, "loud"),
        (100, 55, False, "dead"),
        (0, 50, True, "calibrated"),
    ],
)
def test_a_plutos_gains_end_before_its_profiles_do(tmp_path, loss_db, snr_db, free, outcome):
    case = ("pluto-emulated", "second_hop", loss_db, snr_db, free)
    assert check_against_the_budget(tmp_path, *case) == outcome


def test_the_attenuation_that_is_asked_for_mends_the_hop(tmp_path):
    loud = {"taps": 1, "loss_db": -58}
    with pytest.raises(TestbedError, match=r"or set source.tx_gain_db = -57") as refusal:
        calibrate(write_bench(tmp_path, air={"first_hop": loud}))
    loud["loss_db"] += attenuation_asked(str(refusal.value))
    saved = calibrate(write_bench(tmp_path, air={"first_hop": loud}))
    assert (saved["relay"]["rx_gain_db"], saved["warnings"]) == (-3, [])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(24))
def test_any_bench_is_calibrated_or_explained(tmp_path, seed):
    rng = np.random.default_rng(seed)
    name, hop = list(RX_GAINS)[seed % 4], list(ENDS)[seed // 4 % 2]
    losses_db = [(-60, -30), (-30, 50), (50, 100)][seed // 8]
    loss_db, snr_db = float(rng.integers(*losses_db)), float(rng.integers(10, 80))
    check_against_the_budget(tmp_path, name, hop, loss_db, snr_db, free=rng.random() < 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_eight_bit_radios_with_coarse_gains_are_calibrated_or_explained(tmp_path, seed):
    rng = np.random.default_rng(seed)
    losses_db = [(-60, -30), (-30, 50), (50, 100)][seed // 2]
    loss_db, snr_db = float(rng.integers(*losses_db)), float(rng.integers(10, 80))
    case = (list(ENDS)[seed % 2], loss_db, snr_db, rng.random() < 0.5)
    check_against_the_budget(tmp_path, "soapy-emulated", *case)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["store", "external"])
def test_nothing_is_measured_while_an_n210_empties_its_queue(tmp_path, mode):
    """Its least gain is close to its working one, so a queued comb would pass for noise."""
    needs("n210-emulated")
    flat = load_bench("n210-emulated").air["first_hop"] | {"taps": 1, "snr_db": 41}
    air = {"first_hop": flat, "second_hop": flat}
    if mode == "external":
        air["repeater"] = {"gain_db": flat["loss_db"]}
    saved = calibrate(write_bench(tmp_path, "n210-emulated", relay_mode=mode, air=air))
    # An external repeater adds the first hop's noise to the second's.
    snr_db = 41 if mode == "store" else 38
    assert [hop["snr_db"] for hop in saved["hops"]] == pytest.approx([snr_db] * 2, abs=0.5)
    assert saved["destination"]["noise_floor_dbfs"] == pytest.approx(-16 - snr_db, abs=1.1)
