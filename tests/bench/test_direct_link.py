"""A direct link as a user meets it: doctor, calibrate, capture, replay, export and upload."""

import json

import numpy as np
import pytest

from testbed import analysis, recordings
from testbed.bench.local import LocalTestbed
from testbed.client import ServiceError
from testbed.errors import TestbedError
from testbed.radios import load_bench
from tests.bench.checkup import calibrate, doctor, write_bench
from tests.bench.test_local import demo
from tests.needs import needs


def test_doctor_and_calibrate_measure_the_one_hop(tmp_path):
    air = {"source": {"ppm": 24}, "destination": {"ppm": 6}, "direct": {"taps": 1, "loss_db": 9}}
    bench = write_bench(tmp_path, "sim-direct", air=air)
    checks = doctor(bench)
    assert not {"first hop", "second hop", "relay radio"} & checks.keys()
    assert "CFO +43.3" in checks["direct link"]["detail"]  # 18 ppm of 2.41 GHz

    saved = calibrate(bench)
    assert saved["source"]["ppm"] == pytest.approx(18, abs=0.05)
    assert (saved["relay"], saved["destination"]["rx_gain_db"]) == (None, 37)
    assert saved["hops"][0]["snr_db"] == pytest.approx(21, abs=0.5)
    assert {name for name, c in doctor(bench).items() if c["status"] != "ok"} == {"service"}


def test_calibrating_without_the_relay_keeps_its_figures(tmp_path):
    air = {"relay": {"ppm": -12}, "destination": {"ppm": 0}}
    calibrate(write_bench(tmp_path, air=air))
    before = load_bench(tmp_path / "bench.toml").relay
    assert before.ppm == pytest.approx(-12, abs=0.05)

    bench = write_bench(tmp_path, air=air, relay_mode="direct")
    assert any("the relay was not measured" in line for line in calibrate(bench)["warnings"])
    assert load_bench(bench).relay == before

    calibrate(write_bench(tmp_path, air=air, relay_mode="direct", destination={"address": "new"}))
    assert load_bench(bench).relay == before.model_copy(update={"ppm": None})


@pytest.mark.parametrize(
    ("tx_gain_db", "remedy"),
    [(-30, "then raise the source's tx_gain_db"), (None, "then take out .* no higher than -10 dB")],
)
def test_more_gain_is_advised_only_if_it_is_allowed(tmp_path, tx_gain_db, remedy):
    source, air = {"tx_gain_db": tx_gain_db, "max_tx_gain_db": -10}, {"direct": {"loss_db": 150}}
    with pytest.raises(TestbedError, match=remedy):
        calibrate(write_bench(tmp_path, "sim-direct", source=source, air=air))


@pytest.mark.timeout(600)  # the first run also compiles the receiver
def test_one_radio_is_calibrated_and_gives_a_recording_like_any_other(tmp_path):
    bench = write_bench(tmp_path, "sim-direct", one_radio=True, destination=None)
    with LocalTestbed(tmp_path / "data", bench) as testbed:
        client = testbed.client
        assert {c["status"] for c in doctor(bench, testbed=testbed).values()} <= {"ok", "warning"}
        saved = calibrate(bench, testbed)
        assert (saved["adopted"], saved["source"]["ppm"]) == (["source", "destination"], None)
        capture = client.capture(packets=32, seed=1)
        path = testbed.data / capture.recording.path
        for asked in ({"relay_mode": "store"}, {"relay_gain_db": -30}):
            with pytest.raises(ServiceError, match="this bench is a direct link"):
                client.launch(**asked)
        uploaded = client.wait(client.upload(path, path.with_suffix(".sigmf-data")).id)
        assert client.status().roles == ["source", "destination"]
        assert client.stop_all().unconfirmed == []
        assert testbed.transmitters() == {}

    result = capture.result
    assert (result.packets_found, result.flags, result.mse_reference) == (32, [], "truth")
    assert result.shared_clock
    assert [note[:25] for note in result.notes] == ["Both ends shared a clock:"]
    assert abs(result.measured.cfo_hz) < 100
    assert set(recordings.read_metadata(path).radios) == {"source", "destination"}
    exported = analysis.export(path, tmp_path / "out.npz")
    assert exported.mse == uploaded.result.mse == result.mse
    assert abs(result.mse_over_hcrlb_db.combined) < 1.5
    with np.load(tmp_path / "out.npz") as arrays:
        assert np.isfinite(arrays["h"]).all()
        assert np.all((arrays["g"] == 1) & (arrays["burst_start"] == -1)[:, None])


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_three_radios_run_with_and_without_the_relay(tmp_path):
    flat = {"hops": {"taps": 1}}
    with LocalTestbed(tmp_path) as testbed:
        relayed = testbed.client.capture(packets=16, simulation=flat).result
        testbed["relay"].stop()
        direct = testbed.client.capture(packets=16, simulation=flat, relay_mode="direct").result
    assert (relayed.direct, direct.direct, direct.shared_clock) == (False, True, False)
    # Two hops of 30 dB give 27, and one twice as long 18. The subcarriers in use have 0.9 more.
    assert relayed.measured.snr_db == pytest.approx(27.9, abs=0.7)
    assert direct.measured.snr_db == pytest.approx(18.9, abs=0.7)


@pytest.mark.slow
@pytest.mark.timeout(600)
@pytest.mark.parametrize("radio", ["one-pluto", "one-usrp", "two-plutos", "two-usrps"])
def test_the_demo_runs_on_the_real_drivers(radio, tmp_path):
    needs("pluto" if "pluto" in radio else "usrp")
    done = demo("--radio", f"{radio}-emulated", "--data", tmp_path, "--packets", 32, "--json")
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    assert (result["packets_found"], result["flags"], result["mse_reference"]) == (32, [], "truth")
    assert result["shared_clock"] == radio.startswith("one")
    for name in ("combined", "phase"):
        assert 0.4 < result["mse"][name] / result["hcrlb"][name] < 2.5
