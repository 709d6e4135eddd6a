import re
import signal
import socket
import time

import pytest

from testbed import __version__
from testbed.bench.doctor import _throughput, examination
from testbed.bench.probes import DirectProber, End
from testbed.radios import RadioError, load_bench
from testbed.radios.supervisor import SupervisedRadio
from tests.agent.rig import until
from tests.bench.checkup import doctor, invoke, write_bench
from tests.emulation.air.rig import rig


def figure(check, name):
    return float(re.search(rf"{name} ([-+.\d]+)", check["detail"])[1])


def test_a_sound_bench_passes_in_order_with_the_airs_own_figures(tmp_path):
    flat = {"taps": 1, "snr_db": 25}
    air = {"first_hop": flat, "second_hop": flat, "source": {"ppm": 5}, "relay": {"ppm": 0}}
    checks = doctor(write_bench(tmp_path, air=air))
    assert [(name, check["status"]) for name, check in checks.items()] == [
        ("bench file", "ok"),
        ("source radio", "ok"),
        ("relay radio", "ok"),
        ("destination radio", "ok"),
        ("service", "warning"),
        ("first hop", "ok"),
        ("second hop", "ok"),
        ("both hops", "ok"),
        ("sample rate", "ok"),
    ]
    assert "testbed serve" in checks["service"]["remedy"]
    assert figure(checks["first hop"], "SNR") == pytest.approx(25, abs=0.2)
    assert figure(checks["first hop"], "CFO") == pytest.approx(5 * 2.41, abs=0.05)
    assert figure(checks["both hops"], "SNR") == pytest.approx(22, abs=0.2)


@pytest.mark.parametrize(
    ("air", "name", "status", "words"),
    [
        ({"first_hop": {"loss_db": 120}}, "first hop", "failed", "does not hear the source.*cable"),
        ({"second_hop": {"loss_db": -20}}, "second hop", "failed", "destination clips.*attenuator"),
        ({"second_hop": {"snr_db": 11}}, "second hop", "warning", "missed.*relay's tx_gain_db"),
        ({"source": {"ppm": 75}}, "first hop", "failed", "±10 spacings.*calibrate"),
        ({"relay": {"lose_every": 5000}}, "relay radio", "failed", "loses samples.*sample_rate"),
        ({"relay": {"ppn": 1}}, "bench file", "failed", "ppn.*ppm"),
    ],
)
def test_each_fault_is_named_with_its_remedy(tmp_path, air, name, status, words):
    check = doctor(write_bench(tmp_path, air=air))[name]
    assert check["status"] == status
    assert re.search(words, f"{check['detail']} {check['remedy']}")


def test_a_repeater_at_the_wrong_offset_is_found(tmp_path):
    air = {"repeater": {"offset_hz": "50 MHz"}}
    checks = doctor(write_bench(tmp_path, relay_mode="external", air=air))
    assert checks["second hop"]["status"] == "ok"
    assert "offset_hz" in checks["external repeater"]["remedy"]


def test_a_broken_library_skips_what_depends_on_it(tmp_path, monkeypatch):
    def refuse(driver):
        raise RadioError("pip install 'numpy<2'")

    monkeypatch.setattr(examination, "check_library", refuse)
    checks = doctor(write_bench(tmp_path, "usrp-emulated"))
    assert "numpy<2" in checks["usrp libraries"]["detail"]
    assert {checks[name]["status"] for name in ("relay radio", "first hop")} == {"skipped"}


def test_a_file_for_one_host_checks_that_radio_alone(tmp_path):
    result = invoke("doctor", write_bench(tmp_path, source=None, relay=None))
    assert result.exit_code == 0
    assert re.search(r"skipped +first hop +the source's radio is not in this bench", result.stdout)


def test_a_misspelt_or_missing_file_is_a_failed_check(tmp_path, monkeypatch):
    assert "offset_hz" in doctor(write_bench(tmp_path, ofset_hz=1))["bench file"]["detail"]
    monkeypatch.chdir(tmp_path.parent)
    assert "testbed init" in doctor("bench.toml")["bench file"]["detail"]


def test_running_agents_are_checked_through_the_service_and_left_silent(testbed):
    checks = doctor("sim", testbed=testbed)
    assert {check["status"] for check in checks.values()} == {"ok"}
    assert "through agent" in checks["relay radio"]["detail"]
    assert f"testbed {__version__}" in checks["relay radio"]["detail"]
    assert testbed.transmitters() == {}


def test_a_stopped_agent_fails_the_check(testbed):
    testbed["relay"].stop()
    until(lambda: len(testbed.client.nodes()) == 2)
    check = doctor("sim", testbed=testbed)["service"]
    assert check["status"] == "failed"
    assert "testbed agent --role relay" in check["remedy"]


@pytest.mark.parametrize(
    ("pause_s", "status"),
    [(0.25, "failed"), pytest.param(0.0, "ok", marks=pytest.mark.slow)],
)
def test_a_host_that_does_not_keep_up_is_found(tmp_path, monkeypatch, pause_s, status):
    receive = SupervisedRadio.receive
    monkeypatch.setattr(SupervisedRadio, "receive", lambda r: time.sleep(pause_s) or receive(r))
    monkeypatch.setattr(_throughput, "_SUSTAIN_S", 0.5 if pause_s else 2.0)
    changes = {"sample_rate_hz": 1e5, "air": {"wall_clock": True}, "source": None, "relay": None}
    check = doctor(write_bench(tmp_path, **changes))["sample rate"]
    assert check["status"] == status
    assert (figure(check, "took") < 0.075) == (status == "failed")


def test_no_radio_is_opened_while_an_agent_might_be_using_it(testbed, tmp_path, monkeypatch):
    monkeypatch.setattr(examination, "check_library", lambda driver: "present")
    with socket.socket() as radio:
        radio.bind(("127.0.0.1", 0))
        physical = {"emulated": False, "address": f"ip:127.0.0.1:{radio.getsockname()[1]}"}
        bench = write_bench(
            tmp_path, "pluto-emulated", source=physical, relay=None, destination=None
        )
        checks = doctor(bench, "--token", "wrong", testbed=testbed)
    assert "TESTBED_TOKEN" in checks["service"]["remedy"]
    assert "whether an agent is using this radio" in checks["source radio"]["detail"]


def test_an_interrupted_probe_leaves_nothing_transmitting(monkeypatch):
    bench = load_bench("sim")
    with rig() as radios:
        seen = []

        def interrupt():
            seen.append(radios.air.transmitters())
            raise KeyboardInterrupt

        monkeypatch.setattr(radios.relay, "receive", interrupt)
        prober = DirectProber({"source": radios.source, "relay": radios.relay})
        with pytest.raises(KeyboardInterrupt):
            prober.probe(*(End(role, bench.settings(role)) for role in ("relay", "source")))
        assert (seen, radios.air.transmitters()) == ([{"source": "cyclic"}], {})


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP])
def test_a_signal_closes_the_radios_before_the_doctor_ends(monkeypatch, number):
    closed, close = [], SupervisedRadio.close
    monkeypatch.setattr(SupervisedRadio, "receive", lambda radio: signal.raise_signal(number))
    monkeypatch.setattr(SupervisedRadio, "close", lambda radio: closed.append(close(radio)))
    before = signal.signal(number, lambda *_: pytest.fail("the signal was left unhandled"))
    try:
        assert invoke("doctor", "sim").exit_code == 128 + number
    finally:
        signal.signal(number, before)
    assert closed


@pytest.mark.parametrize(
    ("profile", "address", "status"),
    [
        ("usrp-n210", "serial=1", "warning"),
        ("usrp-n210", "addr=127.0.0.1", "ok"),
        ("usrp-b210", "serial=1", "ok"),
        ("usrp-n210", "FILL-IN", "ok"),
    ],
)
def test_an_address_for_which_uhd_would_broadcast_is_flagged(tmp_path, profile, address, status):
    source = {"profile": profile, "address": address, "emulated": False}
    bench = load_bench(write_bench(tmp_path, "n210-emulated", source=source))
    finding = examination._bench_file(bench)  # which opens no radio
    assert finding.status == status
    assert ("addr=HOST" in (finding.remedy or "")) == (status == "warning")


@pytest.mark.parametrize(
    ("mode", "delay_s", "status"),
    [("stream", 0.02, "warning"), ("stream", None, "ok"), ("store", 0.02, "ok")],
)
def test_a_streaming_delay_that_a_host_would_miss_is_flagged(tmp_path, mode, delay_s, status):
    changes = {"relay_mode": mode, "stream_delay_s": delay_s}
    bench = load_bench(write_bench(tmp_path, "usrp-emulated", air={"wall_clock": True}, **changes))
    finding = examination._bench_file(bench)
    assert finding.status == status
    assert ("stream_delay_s = 0.1" in (finding.remedy or "")) == (status == "warning")
