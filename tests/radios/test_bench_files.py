import codecs

import pytest
from typer.testing import CliRunner

from testbed import files
from testbed.cli import app
from testbed.errors import InputError
from testbed.radios import (
    Bench,
    Calibration,
    RadioCalibration,
    Settings,
    Tuning,
    calibration_path,
    load_bench,
    load_profile,
    open_hardware,
)
from testbed.radios.shipped import shipped

PLUTOS = shipped("benches")["plutos"].read_text()


@pytest.fixture
def edited(tmp_path):
    def write(old="", new=""):
        assert old in PLUTOS
        path = tmp_path / "bench.toml"
        path.write_text(PLUTOS.replace(old, new, 1))
        return path

    return write


def test_every_promised_file_ships_and_validates():
    models = {"pluto-ad9363", "pluto-ad9364", "usrp-b200", "usrp-b210", "usrp-n210", "usrp-x310"}
    assert set(shipped("radios")) >= models
    assert set(shipped("benches")) >= {"plutos", "usrps", "mixed", "sim"}
    assert all(load_profile(name).limits.name for name in shipped("radios"))


@pytest.mark.parametrize("name", shipped("benches"))
def test_shipped_benches_stay_in_the_ism_band_at_low_power(name):
    bench = load_bench(name)
    for node in filter(None, (bench.source, bench.relay)):
        # An RTL-SDR does not reach 2.4 GHz.
        assert node.bands_hz == ((902e6, 928e6) if "soapy" in name else (2.4e9, 2.4835e9),)
        assert node.tx_gain_db <= node.profile.limits.tx_gain_db.high - 30
    assert bench.destination.bands_hz == ()
    assert files.validate(files.parse(files.dump_toml(bench), name), Bench, name) == bench


@pytest.mark.parametrize("name", ["plutos", "usrps", "mixed", "soapy"])
def test_shipped_addresses_must_be_filled_in(name):
    for node in load_bench(name).nodes.values():
        with pytest.raises(InputError, match="address is 'FILL-IN': set it in the bench file"):
            open_hardware(node)


def test_each_role_is_tuned_to_its_hops():
    source, relay, destination = map(
        load_bench("plutos").settings, ("source", "relay", "destination")
    )
    assert (source.rx, destination.tx) == (None, None)
    assert source.tx.frequency_hz == relay.rx.frequency_hz == 2.41e9
    assert relay.tx.frequency_hz == destination.rx.frequency_hz == 2.47e9


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("offset_hz =", "ofset_hz =", "unknown key ofset_hz. Did you mean offset_hz"),
        ("tx_gain_db", "txgain_db", "unknown key source.txgain_db. Did you mean tx_gain_db"),
        ("tx_gain_db = -30", "tx_gain_db = 5", "tx_gain_db is 5, but the Pluto.*-89.75 to 0"),
        ("tx_gain_db = -30", "tx_gain_db = -5", "above its max_tx_gain_db of -10"),
        ("tx_gain_db = -30", "tx_gain_db = nan", "finite"),
        ("max_tx_gain_db = -10", "", "bands_hz needs max_tx_gain_db"),
        ('"2.41 GHz"', '"5.8 GHz"', "takes 325 MHz to 3.8 GHz"),
        ('"2.41 GHz"', '"2.4002 GHz"', "source: it would transmit from 2.3997 GHz"),
        ('"60 MHz"', '"90 MHz"', "relay: it would transmit"),
        ('"60 MHz"', '"-900 kHz"', "bands overlap"),
        ('"store"', '"stream"', "needs timestamps.*can only do loopback, store, external"),
        ('"pluto-ad9363"', '"pluto-ad9336"', "source.profile.*Did you mean pluto-ad936"),
        ('"2.4 GHz", "2.4835 GHz"', '"2.4835 GHz", "2.4 GHz"', r"\[lowest, highest\]"),
        ("[source]", '[source]\nclock_source = "external"', "no 10 MHz or PPS input"),
        ('preset = "radio"', "pilot = 8", "link.*pilots"),
    ],
)
def test_a_mistake_names_the_file_and_the_cause(edited, old, new, message):
    with pytest.raises(InputError, match=f"bench.toml: .*{message}"):
        load_bench(edited(old, new))


def test_a_usrp_cannot_relay_by_loopback():
    with pytest.raises(InputError, match="needs an AD936x's loopback"):
        load_profile("usrp-b210").limits.check_relay_mode("loopback")


def test_a_radio_with_no_bands_may_not_transmit():
    settings = Settings(sample_rate_hz=1e6, tx=Tuning(frequency_hz=2.41e9, gain_db=-80))
    with pytest.raises(InputError, match=r"outside its bands_hz \(none\)"):
        load_bench("plutos").destination.permit(settings)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_any_editor_gives_the_same_bench(tmp_path, encoding):
    text = ("# Größe ±5 µs\n" + PLUTOS).replace('"2.41 GHz"', "2.41e9").replace("\n", "\r\n")
    (tmp_path / "bench.toml").write_bytes(codecs.encode(text, encoding))
    assert load_bench(tmp_path / "bench.toml") == load_bench("plutos")


def test_an_own_profile_is_found_beside_the_bench_and_checked(edited, tmp_path):
    original = shipped("radios")["pluto-ad9364"].read_text()
    path = edited('"pluto-ad9363"', '"mine.toml"')
    (tmp_path / "mine.toml").write_text(original)
    assert load_bench(path).source.profile.name == "Pluto (AD9364)"
    (tmp_path / "mine.toml").write_text(original.replace("kernel_buffers", "kernel_bufers"))
    with pytest.raises(
        InputError, match=r"mine.toml: .*kernel_bufers. Did you mean kernel_buffers"
    ):
        load_bench(path)


def test_calibration_fills_only_what_the_file_leaves_out_for_the_same_radio(edited):
    path = edited()
    measured = RadioCalibration(address="FILL-IN", ppm=12.5, rx_gain_db=41, tx_gain_db=-50)
    swapped = measured.model_copy(update={"address": "usb:1.2.5"})
    calibration_path(path).write_text(files.dump_toml(Calibration(relay=measured, source=swapped)))
    bench = load_bench(path)
    relay = bench.settings("relay")
    assert (relay.ppm, relay.rx.gain_db, relay.tx.gain_db) == (12.5, 41, -30)
    assert bench.settings("source").ppm == 0
    assert load_bench(path, calibrated=False).settings("relay").ppm == 0


def test_init_copies_a_file_out_and_keeps_the_users_edits(tmp_path, monkeypatch):
    def init(name):
        return CliRunner().invoke(app, ["init", name], catch_exceptions=False)

    monkeypatch.chdir(tmp_path)
    assert "Fill in each radio's address" in init("plutos").stdout
    with pytest.raises(InputError, match="--force"):
        init("usrps")
    assert (tmp_path / "bench.toml").read_text() == PLUTOS
    assert init("usrp-x310").exit_code == 0
    assert load_profile(tmp_path / "usrp-x310.toml") == load_profile("usrp-x310")
    with pytest.raises(InputError, match="pluto-ad9363"):
        init("pluto")
