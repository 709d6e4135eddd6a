"""The registry of drivers, with the example driver installed through its entry point."""

import json
import subprocess
import sys
from dataclasses import replace

import pytest

from testbed import files
from testbed.emulation.air.server import serve_air
from testbed.errors import InputError
from testbed.radios import Profile, load_bench, load_profile, open_hardware, registry
from testbed.radios.shipped import catalogue
from tests.bench.checkup import doctor, write_bench
from tests.plugins import EXAMPLES

PROFILE = EXAMPLES / "my_radio.toml"


@pytest.fixture(autouse=True)
def _installed(install):
    offers = "myradio = my_radio:DRIVER\nbroken = absent:DRIVER\nwrong = my_radio:MyRadio\n"
    install(f"[testbed.drivers]\n{offers}", "my_radio.py")


def bench_file(folder, relay_mode="store", **node):
    own = {"profile": str(PROFILE), "emulated": True} | node
    return write_bench(folder, relay_mode=relay_mode, source=own, relay=own, destination=own)


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"driver": "uhd"}, "driver is 'uhd', but must be one of sim, pluto, usrp.*myradio"),
        ({"driver": "broken"}, "broken does not load.*my-plugins"),
        ({"driver": "wrong"}, "must be a testbed.radios.Driver"),
        ({"myradio": {"filter_ration": 2}}, r"\[myradio\].*Did you mean filter_ratio"),
        ({"myradio": {"filter_ratio": 0}}, r"\[myradio\]: filter_ratio is 0"),
        ({"driver": "sim"}, "unknown key myradio"),
    ],
)
def test_a_profile_is_checked_against_the_registry(changes, said):
    with pytest.raises(InputError, match=said):
        files.validate(files.read_document(PROFILE) | changes, Profile, "mine.toml")


def test_a_profile_holds_its_drivers_table_and_abilities():
    profile = load_profile(PROFILE)
    assert profile.options.filter_ratio == 1.5
    assert Profile(**profile.model_dump()) == profile
    assert profile.limits.relay_modes == ("store", "external")
    assert load_profile("usrp-b210").options.master_clock_hz == 40e6
    assert "myradio An example of a driver" in " ".join(catalogue().split())


def test_a_bench_may_ask_only_what_the_driver_offers(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="needs timestamps"):
        load_bench(bench_file(tmp_path, "stream"))
    with pytest.raises(InputError, match="no 10 MHz or PPS input"):
        load_bench(bench_file(tmp_path, clock_source="external"))
    monkeypatch.setattr("my_radio.DRIVER", replace(registry.find("myradio"), emulator=None))
    with pytest.raises(InputError, match="myradio has no emulator"):
        load_bench(bench_file(tmp_path))


def test_the_driver_opens_at_its_address_and_never_without_one(tmp_path):
    with pytest.raises(InputError, match="HOST:PORT/ROLE"):
        open_hardware(load_bench(bench_file(tmp_path, emulated=False)).relay)
    with serve_air({}) as air:
        bench = load_bench(bench_file(tmp_path, emulated=False, address=f"{air}/relay"))
        radio = open_hardware(bench.relay)
        try:
            assert radio.configure(bench.settings("relay")).bandwidth_hz == 1.5e6
        finally:
            radio.close()


def test_doctor_checks_its_library_and_both_hops(tmp_path):
    checks = doctor(bench_file(tmp_path))
    assert checks["myradio libraries"]["detail"] == "the simulated air needs no library"
    assert checks["first hop"]["status"] == checks["second hop"]["status"] == "ok"


@pytest.mark.slow
def test_the_demo_runs_on_it_with_a_receiver_from_a_file(tmp_path):
    words = ["demo", "--radio", bench_file(tmp_path), "--data", tmp_path / "data", "--json"]
    words += ["--packets", "20", "--receiver", f"{EXAMPLES}/phase_tracker.py:receive"]
    result = json.loads(subprocess.check_output([sys.executable, "-m", "testbed.cli", *words]))
    assert (result["receiver"], result["packets_found"]) == ("phase_tracker.py:receive", 20)
    assert result["ber"] < 0.01
