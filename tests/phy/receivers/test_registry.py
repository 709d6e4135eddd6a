"""Naming receivers, and running a user's own."""

import functools
import pickle
import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from testbed import phy
from testbed.errors import InputError, ReceiverError
from testbed.phy.receivers import registry
from testbed.phy.receivers.paper.receivers import conventional
from tests.analysis.scenes import simulate
from tests.plugins import EXAMPLES

LINK = phy.Link(data_symbols=4)
TRACKER = f"{EXAMPLES}/phase_tracker.py:receive"


@pytest.fixture(scope="module")
def samples():
    return simulate(4, link=LINK, bursts=[2, 3])[0]


def write(folder, body, head="", name="mine.py"):
    """A receiver whose `body` starts on line 6, after `good` symbols."""
    (folder / name).write_text(
        f"import numpy as np\nfrom testbed import phy\n{head}\ndef receive(packet, link):\n"
        f"    good = np.ones((4, 44), complex)\n    {body}\n"
    )
    return f"{folder / name}:receive"


def test_the_released_names_stand_and_an_unknown_one_gets_the_list():
    assert {"joint", "paper", "conventional", "ignore"} <= set(phy.RECEIVERS)
    with pytest.raises(InputError, match=r"'jiont'.*joint, .*paper.*FILE.py:FUNCTION"):
        phy.Stream(LINK, "jiont")
    with pytest.raises(InputError, match="needs the truth"):
        phy.Stream(LINK, "genie")


def test_the_help_and_the_registries_load_no_heavy_library():
    code = (
        "import sys, testbed.cli; from testbed import phy; phy.RECEIVERS\n"
        "assert 'numpy' not in sys.modules\n"
        "import testbed.agent, testbed.radios as r; r.load_bench('mixed')\n"
        "assert not {'numba', 'adi', 'uhd', 'cloudpickle'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_function_gets_the_packets_that_the_built_in_receivers_get(samples):
    own, built_in = (phy.receive(samples, LINK, r) for r in (conventional, "conventional"))
    np.testing.assert_array_equal(own.llr, built_in.llr)
    assert own.hops.packet.tolist() == built_in.hops.packet.tolist() == [0, 1, 2, 3]
    np.testing.assert_array_equal(own.hops.h[2:], built_in.hops.h[2:])
    # The first two came before any burst, and are estimated again once there is one.
    np.testing.assert_allclose(abs(own.hops.h[:2]), abs(built_in.hops.h[:2]), atol=2e-3)


def test_the_windows_obey_the_documented_equations():
    link = phy.Link.preset("paper", data_symbols=4)
    sent, h, g = phy.transmit(link, 1, seed=1), [1, 0.4j, -0.2], [0.8, 0.3]
    heard = np.convolve(sent.source, h)[: len(sent.relay)] + sent.relay
    y = np.pad(np.convolve(heard, g), 200)
    y += np.random.default_rng(0).normal(0, 1e-3, (len(y), 2)) @ [1, 1j]
    seen = []
    hops = phy.Stream(link, on_packet=seen.append).finish(y).hops
    (packet,), data = seen, link.data_carriers
    second = np.fft.fft(hops.g[0], 64)
    both = np.fft.fft(hops.h[0], 64) * second
    symbols = link.modulation.map(sent.bits[0]).reshape(4, -1)
    for window, expected in (
        (packet.y_source, (packet.s_source * both)[data]),
        (packet.y_relay, (packet.s_relay * second)[data]),
        (packet.y_data[0], symbols[0] * (packet.delay * both)[data]),
    ):
        got = np.fft.fft(window, norm="ortho")[data]
        np.testing.assert_allclose(got, expected * _turn(expected, got), atol=0.03)


def _turn(a, b):
    return np.exp(1j * np.angle(np.vdot(a, b)))


@pytest.mark.parametrize(
    ("body", "said"),
    [
        ("return 1 / 0", r"line 6: ZeroDivisionError.*\(4, 44\)"),
        ("np.linalg.inv(np.zeros((2, 2)))", "line 6: LinAlgError"),
        ("raise SystemExit", "line 6: SystemExit"),
        ("return packet.y_relay.sum()", "line 6: AttributeError.*no relay burst"),
        ("return good", r"line 6: it returned an array.*PacketEstimate.*\(4, 44\)"),
        ("return phy.PacketEstimate(good.T)", r"line 6: symbols has shape \(44, 4\).*\(4, 44\)"),
        ("return phy.PacketEstimate('x')", r"symbols is a str.*\(4, 44\)"),
        ("return phy.PacketEstimate(good * np.nan)", r"line 6: symbols\[0, 0\] is NaN.*\(4, 44\)"),
        ("return phy.PacketEstimate(good * 1e300)", "is infinite"),
        ("return phy.PacketEstimate(good, variance=0)", "variance holds 0"),
        ("return phy.PacketEstimate(good, variance=good)", "must be real numbers"),
        ("return phy.PacketEstimate(good, llr=np.ones(3))", r"llr has shape \(3,\).*\(352,\)"),
        ("return phy.PacketEstimate(good, (1, 2))", "estimate is a tuple"),
        ("return phy.PacketEstimate(good, phy.Estimate(good, 1, 1))", "estimate.h.*model.h_taps"),
    ],
)
def test_a_fault_is_told_with_its_file_line_packet_and_shape(tmp_path, samples, body, said):
    with pytest.raises(ReceiverError, match=rf"receive failed on packet 1: .*mine\.py, .*{said}"):
        phy.receive(samples[LINK.packet_samples :], LINK, write(tmp_path, body))


@pytest.mark.parametrize(
    ("head", "function", "said"),
    [
        ("def (", "receive", "mine.py, line 3: SyntaxError"),
        ("import no_such_module", "receive", "mine.py, line 3: ModuleNotFoundError"),
        ("", "recieve", "has no function recieve. It defines receive"),
        ("one = lambda packet: 0", "one", r"takes \(packet\), but must take \(packet, link\)"),
        ("class Mine: pass", "Mine", "is a class"),
    ],
)
def test_a_file_that_cannot_serve_is_refused_at_once(tmp_path, head, function, said):
    write(tmp_path, "pass", head)
    with pytest.raises(InputError, match=said):
        registry.find(f"mine.py:{function}", beside=tmp_path)


def test_nothing_can_take_a_registered_name():
    for impostor in (f"joint={TRACKER}", phy.Receiver("paper", conventional)):
        with pytest.raises(InputError, match="registered already"):
            registry.find(impostor)
    with pytest.raises(InputError, match="cannot be read"):
        registry.find("missing.py:receive")


def test_given_ratios_decide_the_bits_and_a_variance_scales_them(tmp_path, samples):
    def got(rest):
        return phy.receive(samples, LINK, write(tmp_path, f"return phy.PacketEstimate({rest})"))

    assert got("good, llr=-np.ones((4, 44, 2))").bits.all()
    # QPSK: the ratio is 2√2 Re(x) / σ².
    np.testing.assert_allclose(got("good, variance=0.5").llr[:, ::2], 4 * 2**0.5, rtol=1e-6)
    assert np.isnan(got("good").hops.h).all()


def test_a_function_that_overwrites_its_arguments_harms_nobody(samples):
    def vandal(packet, link):
        for array in (packet.y_source, packet.y_relay, packet.y_data, link.known):
            if array is not None:
                array[...] = 0
        return phy.PacketEstimate(np.ones((4, 44)))

    before, after = phy.receive(samples, LINK), phy.receive(samples, LINK, vandal)
    np.testing.assert_array_equal(after.bursts.training, before.bursts.training)
    np.testing.assert_array_equal(phy.receive(samples, LINK).llr, before.llr)


def test_the_hash_follows_the_file_its_modules_and_its_data(tmp_path, samples):
    head = "import helper, pathlib; w = np.load(pathlib.Path(__file__).with_name('w.npy'))"
    seen = {}
    for factor, weight, sign in ((2, 3, ""), (5, 3, ""), (5, 7, ""), (5, 7, "-"), (2, 3, "")):
        (tmp_path / "helper.py").write_text(f"FACTOR = {factor}")
        np.save(tmp_path / "w.npy", weight)
        name = write(tmp_path, f"return phy.PacketEstimate({sign}good * w * helper.FACTOR)", head)
        receiver = registry.find(name)
        seen[receiver.source_hash] = value = phy.receive(samples, LINK, receiver).symbols[0, 0, 0]
        assert value == int(f"{sign}{factor * weight}")
    assert len(seen) == 4
    assert registry.find(f"other={name}").source_hash == receiver.source_hash


def test_an_entry_carries_its_code_to_a_machine_without_the_files(tmp_path):
    (folder := tmp_path / "mine").mkdir()
    (folder / "helper.py").write_text("FACTOR = 2")
    np.save(folder / "w.npy", 3)
    head = "import pathlib; w = np.load(pathlib.Path(__file__).parent / 'w.npy')"
    in_a_file = registry.find(write(folder, "from helper import FACTOR; return w * FACTOR", head))
    given = registry.find(functools.partial(_scaled, scale=7))
    assert (in_a_file.name, given.name) == ("mine.py:receive", "test_registry.py:_scaled")
    assert given.source_hash != registry.find(functools.partial(_scaled, scale=8)).source_hash
    sent = pickle.dumps([in_a_file, given])
    shutil.rmtree(folder)
    code = "import pickle, sys; print(*(r.function(0, 0) for r in pickle.load(sys.stdin.buffer)))"
    out = subprocess.check_output([sys.executable, "-c", code], input=sent, cwd=tmp_path)
    assert out.split() == [b"6", b"7"]


def _scaled(packet, link, scale):
    return scale


def test_installed_receivers_are_listed_and_a_broken_one_harms_no_other(install, samples):
    offers = "tracker = phase_tracker:receive\nbroken = absent:receive\njoint = absent:receive\n"
    install(f"[testbed.receivers]\n{offers}", "phase_tracker.py")
    assert phy.RECEIVERS[-2:] == ("broken", "tracker")
    np.testing.assert_array_equal(
        *(phy.receive(samples, LINK, r).llr for r in ("tracker", TRACKER))
    )
    assert replace(registry.find("joint"), source_hash="") == registry.built_in()["joint"]
    with pytest.raises(InputError, match=r"broken does not load.*my-plugins"):
        registry.find("broken")
    with pytest.raises(InputError, match=r"one of joint.*tracker"):
        registry.find("nothing")
