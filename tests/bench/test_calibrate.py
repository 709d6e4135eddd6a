import itertools
import math
import re

import pytest

from testbed import recordings
from testbed.agent._bench_file import BenchFile
from testbed.bench.probes import DirectProber
from testbed.errors import TestbedError
from testbed.phy.channel.truth import Truth
from testbed.radios import Calibration, Event, calibration_path, load_bench
from testbed.radios.supervisor import SupervisedRadio
from tests.bench.checkup import calibrate, doctor, invoke, write_bench
from tests.needs import needs

FLAT = {"taps": 1}
CRYSTALS = {"source": {"ppm": 24}, "relay": {"ppm": -23}, "destination": {"ppm": 6}}
# The first hop clips, and the second is faint.
UNEVEN = CRYSTALS | {"first_hop": FLAT | {"loss_db": -22}, "second_hop": FLAT | {"loss_db": 9}}


def assert_measured(saved, rx_gain_db=30):
    assert (saved["source"]["ppm"], saved["relay"]["ppm"]) == pytest.approx((18, -29), abs=0.05)
    for role, loss_db in (("relay", -22), ("destination", 9)):
        gain_db = saved[role]["rx_gain_db"] - rx_gain_db
        assert -14 - loss_db + gain_db == pytest.approx(-16, abs=1.1)
        floor = 4e-5 * 10 ** (gain_db / 10) + 2 / 2048**2 / 12  # thermal noise, and rounding
        assert saved[role]["noise_floor_dbfs"] == pytest.approx(10 * math.log10(floor), abs=0.2)


@pytest.mark.parametrize(("driver", "rx_gain_db"), [("pluto", 30), ("usrp", 35)])
@pytest.mark.slow
def test_emulated_radios_are_measured_through_their_drivers(tmp_path, driver, rx_gain_db):
    needs(driver)
    bench = write_bench(tmp_path, f"{driver}-emulated", air=UNEVEN)
    assert_measured(calibrate(bench), rx_gain_db)
    checks = doctor(bench)
    assert {check["status"] for name, check in checks.items() if name != "service"} == {"ok"}
    assert re.search(r"CFO [-+]0\.[01]\d kHz", checks["both hops"]["detail"])


def test_a_calibration_through_the_agents_is_used_by_later_captures(tmp_path, start_testbed):
    bench = write_bench(tmp_path, air=UNEVEN)
    testbed = start_testbed(bench)
    saved = calibrate(bench, testbed)
    assert_measured(saved)
    assert (saved["adopted"], saved["warnings"]) == (["source", "relay", "destination"], [])
    assert doctor(bench, testbed=testbed)["first hop"]["status"] == "ok"
    assert testbed.transmitters() == {}

    # No calibration lifts an agent's limits, or changes what its file says.
    louder = Calibration(source={"tx_gain_db": 0, "ppm": 18}, relay={"rx_gain_db": 99})
    answer = testbed.client.request("PUT", "/calibration", json=louder.model_dump()).json()
    assert answer["adopted"] == ["source"]
    assert "rx_gain_db is 99" in answer["warnings"][0]
    capture = testbed.client.capture(packets=5)
    metadata = recordings.read_metadata(testbed.data / capture.recording.path)
    seen = Truth.model_validate(metadata.truth).at(2000)
    assert max(abs(seen.cfo_hz), abs(seen.relay_cfo_hz)) < 150
    assert abs(seen.clock_ppm) < 0.1
    assert (capture.result.packets_found, metadata.clipped_samples) == (5, 0)
    assert capture.settings["source_gain_db"] == -30
    assert capture.settings["destination_gain_db"] == saved["destination"]["rx_gain_db"]


def test_an_agent_saves_a_calibration_under_its_own_address_or_says_why_not(tmp_path):
    bench = write_bench(tmp_path, relay={"tx_gain_db": None, "max_tx_gain_db": -10}, source=None)
    own, figures = BenchFile(str(bench), "relay"), {"address": "elsewhere", "tx_gain_db": -20}
    settings, unsaved = own.adopt(Calibration(relay=figures))
    assert (settings.tx.gain_db, unsaved, load_bench(bench).relay.tx_gain_db) == (-20, None, -20)
    with pytest.raises(TestbedError, match="above its max_tx_gain_db"):
        own.adopt(Calibration(relay={"tx_gain_db": 0}))
    assert load_bench(bench).relay.tx_gain_db == -20
    calibration_path(bench).unlink()
    calibration_path(bench).mkdir()
    assert "cannot be written" in own.adopt(Calibration(relay=figures))[1]


def test_agents_that_share_a_bench_file_keep_each_others_figures(tmp_path):
    bench = write_bench(tmp_path, source={"address": "first"}, relay={"address": "second"})
    for ppm in (5, 7):
        figures = {"address": "as another host calls it", "ppm": ppm}
        for role in ("source", "relay"):
            calibration = Calibration(measured=f"day {ppm}", source=figures, relay=figures)
            BenchFile(str(bench), role).adopt(calibration)
        assert (load_bench(bench).source.ppm, load_bench(bench).relay.ppm) == (ppm, ppm)


def test_a_gain_left_out_rises_until_it_is_enough_and_never_past_its_limit(tmp_path):
    air = {"first_hop": FLAT | {"loss_db": -5}, "second_hop": FLAT | {"loss_db": 20}}
    source, relay = {"tx_gain_db": None}, {"tx_gain_db": None, "max_tx_gain_db": -25}
    bench = write_bench(tmp_path, air=air, source=source, relay=relay)
    calibrate(bench)
    assert load_bench(bench).source.tx_gain_db == pytest.approx(-35, abs=1.1)
    assert load_bench(bench).relay.tx_gain_db == -25


def test_a_compressing_amplifier_is_backed_off_and_the_files_own_gain_is_flagged(tmp_path):
    saved = calibrate(write_bench(tmp_path, air={"source": {"saturation_db": -42}}))
    assert -39 <= saved["source"]["tx_gain_db"] <= -33
    assert saved["relay"]["tx_gain_db"] == -30
    assert "source.tx_gain_db = -30 overrides" in saved["warnings"][0]


def test_an_external_repeater_sets_the_destinations_gain(tmp_path):
    air = CRYSTALS | {"first_hop": FLAT, "second_hop": FLAT, "repeater": {"gain_db": 12, "ppm": 6}}
    saved = calibrate(write_bench(tmp_path, relay_mode="external", air=air))
    assert saved["destination"]["rx_gain_db"] == pytest.approx(16, abs=1)
    assert saved["source"]["ppm"] == pytest.approx(18, abs=0.05)


@pytest.mark.parametrize(
    ("loss_db", "words"), [(150, "does not hear the relay.*cables"), (-60, "attenuator")]
)
def test_a_failure_says_why_and_keeps_the_last_calibration(tmp_path, loss_db, words):
    air = {"second_hop": {"loss_db": loss_db, "snr_db": 30 if loss_db > 0 else -50}}
    bench = write_bench(tmp_path, air=air)
    calibration_path(bench).write_text("# earlier")
    with pytest.raises(TestbedError, match=words):
        calibrate(bench)
    assert calibration_path(bench).read_text() == "# earlier"


def test_a_reading_that_the_sender_spoilt_is_flagged(tmp_path, monkeypatch):
    monkeypatch.setattr(SupervisedRadio, "transmit_events", lambda radio: [Event("underflow")])
    assert "the source's signal had breaks" in calibrate(write_bench(tmp_path))["warnings"][0]


def test_a_comb_that_starts_late_is_measured_again(tmp_path, monkeypatch):
    probe, late = DirectProber.probe, itertools.cycle([True, False])

    def first_try_late(prober, listener, emitter=None, backoff_db=0):
        heard = probe(prober, listener, emitter, backoff_db)
        if emitter and next(late):
            heard.samples[:50_000] = 0
        return heard

    monkeypatch.setattr(DirectProber, "probe", first_try_late)
    assert_measured(calibrate(write_bench(tmp_path, air=UNEVEN)))


def test_a_shipped_bench_is_measured_but_not_written_to():
    assert "Not saved" in invoke("calibrate", "sim").stdout
    assert load_bench("sim").relay.ppm is None


def test_the_doctor_tells_when_a_radio_has_changed_since(tmp_path):
    bench = write_bench(tmp_path, relay=None, destination=None)
    calibration_path(bench).write_text('[source]\naddress = "another"\nppm = 3.0\n')
    assert "address has changed" in doctor(bench)["calibration"]["detail"]
