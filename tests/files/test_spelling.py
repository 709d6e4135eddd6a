"""Settings as people type them, wherever they can be typed."""

import numpy as np
import pytest

from testbed import files, phy, recordings
from testbed.analysis import LinkFile
from testbed.errors import InputError
from testbed.protocol.api import CaptureRequest
from testbed.protocol.campaign_plan import Sweep
from testbed.radios import Bench, load_bench


@pytest.mark.parametrize(
    ("typed", "name"),
    [("QPSK", "qpsk"), ("16-QAM", "16qam"), (" 64 qam", "64qam"), ("QAM16", "16qam")],
)
def test_constellations(typed, name):
    link = phy.Link(constellation=name)
    assert phy.Link.preset("Radio", constellation=typed) == link
    assert CaptureRequest(link={"preset": "RADIO", "constellation": typed}).link.resolve() == link
    assert LinkFile(link={"constellation": typed}).link == link
    assert Sweep(constellation=[typed]).constellation == (name,)


@pytest.mark.parametrize("typed", ["-30 dB", "-30dB", "−30.0\u00a0db", "-30", -30])
def test_gains(typed):
    assert CaptureRequest(source_gain_db=typed).source_gain_db == -30
    steps = {"start": typed, "stop": "-20 dB", "step": "+5 dB"}
    assert Sweep(relay_gain_db=steps).relay_gain_db == (-30, -25, -20)


@pytest.mark.parametrize("typed", ["-30 dBm", "-30,5 dB", "loud"])
def test_what_is_not_a_gain_is_refused(typed):
    with pytest.raises(InputError, match=f"source_gain_db is '{typed}'"):
        files.validate({"source_gain_db": typed}, CaptureRequest, "request")


def bench_with(**changes):
    return files.validate(dict(load_bench("sim")) | changes, Bench, "bench.toml")


def test_a_bench_file():
    source = dict(load_bench("sim").source) | {"tx_gain_db": "-33 dB"}
    bench = bench_with(relay_mode="STREAM", source=source, link={"constellation": "16-QAM"})
    assert (bench.relay_mode, bench.source.tx_gain_db) == ("stream", -33)
    assert bench.default_link.constellation == "16qam"


@pytest.mark.parametrize(
    ("key", "number", "meant"),
    [
        ("frequency_hz", 2400, "2400 MHz"),
        ("frequency_hz", "2.41", "2.41 GHz"),
        ("sample_rate_hz", 2, "2 MHz"),
    ],
)
def test_a_missing_unit_is_asked_about(tmp_path, key, number, meant):
    (tmp_path / "x.cf32").write_bytes(bytes(8))
    for take in (
        bench_with,
        lambda **given: files.validate(given, LinkFile, "link.toml"),
        lambda **given: recordings.read(tmp_path / "x.cf32", **given),
    ):
        with pytest.raises(InputError, match=f'Did you mean "{meant}"'):
            take(**{key: number})
    stated = recordings.read(tmp_path / "x.cf32", **{key: f"{number} Hz"})
    assert getattr(stated.metadata, key) == float(number)


def test_a_link_file_takes_a_preset_or_no_link_at_all(tmp_path):
    path = tmp_path / "link.toml"
    path.write_text("packets = 3")
    assert LinkFile.load(path).link == phy.Link()
    path.write_text('[link]\npreset = "paper"\npilots = 16')
    assert LinkFile.load(path).link == phy.Link.preset("paper", pilots=16)
    path.write_text('[link]\npreset = "paper"\npilot = 16')
    with pytest.raises(InputError, match=r"link\.pilot\. Did you mean pilots"):
        LinkFile.load(path)


@pytest.mark.parametrize(
    ("estimate", "truth", "carriers", "cause"),
    [
        ((8,), (8,), range(7), "carriers has shape"),
        ((3, 8), (2, 8), None, "one for each"),
        ((), (8,), None, "last axis"),
    ],
)
def test_response_error_checks_its_shapes(estimate, truth, carriers, cause):
    with pytest.raises(InputError, match=cause):
        phy.response_error(np.ones(estimate, complex), np.ones(truth, complex), carriers)


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("estimate", lambda ragged: phy.response_error(ragged, [1, 2])),
        ("truth", lambda ragged: phy.response_error([1, 2], ragged)),
        ("carriers", lambda ragged: phy.response_error([1, 2], [1, 2], ragged)),
        ("indices", lambda ragged: phy.payload(phy.Link(), 0, ragged)),
        ("samples", lambda ragged: phy.receive(ragged, phy.Link())),
        ("samples", recordings.encode),
    ],
)
def test_a_ragged_list_is_refused_by_name(name, call):
    with pytest.raises(InputError, match=f"{name} must be an array of numbers, with rows"):
        call([[1, 2], [3]])
