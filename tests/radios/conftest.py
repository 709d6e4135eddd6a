"""Each driver on an emulated device, between two simulated radios that play and listen."""

import contextlib
import time
from functools import partial

import numpy as np
import pytest

from testbed.emulation.air import Port, RemoteAir
from testbed.emulation.air.server import serve_air
from testbed.emulation.opening import open_radio
from testbed.emulation.pluto.board import PlutoBoard
from testbed.emulation.pluto.iiod_server import IiodServer
from testbed.emulation.sim import SimRadio
from testbed.emulation.soapy.plug_in import _attach
from testbed.emulation.usrp.device import emulate_usrp
from testbed.radios import Settings, Tuning, libraries, load_bench, load_profile
from testbed.radios.pluto.driver import PlutoRadio
from testbed.radios.soapy.driver import SoapyRadio
from testbed.radios.supervisor import SupervisedRadio
from testbed.radios.usrp.driver import UsrpRadio
from tests.needs import needs

WIRE = {"taps": 1, "rayleigh": False, "snr_db": 80}
PERFECT = {"ppm": 0, "phase_noise": 0}
AIR = {
    "first_hop": WIRE,
    "second_hop": WIRE,
    "source": PERFECT,
    "relay": PERFECT,
    "destination": PERFECT,
    "real_time": False,
    "patience_s": 60,
}
# The transmit gain at which each has unit gain on the air.
SOAPY = {"limesdr": 22, "bladerf2": 36, "hackrf": 31, "rtl-sdr": None}

EMULATED = ["sim", "pluto", "usrp", *SOAPY]


@pytest.fixture
def uhd():
    needs("usrp")
    return libraries.load_uhd()


class Rig:
    """The driver under test is the relay. `board` is its emulated device."""

    read_ahead = 0
    """How many samples the device may have received before the driver asks for them."""
    start_delay = 0
    """How many zeros it sends before a transmission."""

    def __init__(self, stack, driver, air=None, profile=None, **node):
        model, driver = driver, "soapy" if driver in SOAPY else driver
        needs(driver)
        self._stack = stack
        bench = load_bench("sim" if driver == "sim" else f"{driver}-emulated")
        own = load_profile(model) if driver == "soapy" else bench.relay.profile
        changed = own.model_copy(update={"timeout_s": 60.0} | (profile or {}))
        self.node = bench.relay.model_copy(update={"profile": changed} | node)
        self.settings = bench.settings("relay")
        if driver == "soapy":
            rx = Tuning(frequency_hz=905e6, gain_db=own.rx_gain_db)
            tx = SOAPY[model] and Tuning(frequency_hz=925e6, gain_db=SOAPY[model])
            self.settings = Settings(sample_rate_hz=2e6, rx=rx, tx=tx)
            air = {"relay": PERFECT | {"dc_dbfs": -200}} | (air or {})
        address = stack.enter_context(serve_air(AIR | (air or {})))
        self.air = stack.enter_context(RemoteAir(address))
        self.source, self.port, self.destination = (
            stack.enter_context(Port(address, role)) for role in ("source", "relay", "destination")
        )
        self.source.set(tx_frequency_hz=self.settings.rx.frequency_hz)
        self.destination.set(rx_frequency_hz=(self.settings.tx or self.settings.rx).frequency_hz)
        self.set_rate(self.settings.sample_rate_hz)
        if driver == "pluto":
            self.board = PlutoBoard(self.port, self.node.firmware)
            self.server = stack.enter_context(contextlib.closing(IiodServer(self.board)))
            self.node = self.node.model_copy(update={"address": self.server.uri})
            self.connect = partial(PlutoRadio, self.node)
        elif driver == "usrp":
            self.board, self.classes = emulate_usrp(self.port, changed)
            self.node = self.node.model_copy(update={"address": "serial=relay"})
            self.connect = lambda: UsrpRadio(self.node, self.classes)
        elif driver == "soapy":
            self.board, self.node = stack.enter_context(_attach(self.node, self.port))
            self.connect = partial(SoapyRadio, self.node)
            self.read_ahead = 1 << (17 if own.limits.bits == 8 else 14)
            self.start_delay = 4 << 17 if model == "hackrf" else 0
        else:
            self.connect = partial(SimRadio, address, "relay", changed)

    def set_rate(self, rate_hz):
        self.settings = self.settings.model_copy(update={"sample_rate_hz": rate_hz})
        for port in (self.source, self.destination):
            port.set(sample_rate_hz=rate_hz)

    def open(self, configured=True):
        radio = SupervisedRadio(self.connect, self.node)
        self._stack.callback(radio.close)
        if configured:
            radio.configure(self.settings)
        return radio

    @property
    def silent(self):
        return "relay" not in self.air.transmitters()

    def play(self, samples):
        self.source.set(tx_powered=True)
        self.source.send_cyclic(np.asarray(samples, np.complex64))

    def hear(self, count, started=False, stop=True):
        """What reaches the destination."""
        if not started:
            self.destination.start_receiving()
        heard, deadline = np.zeros(0, np.complex64), time.monotonic() + 120
        while len(heard) < count and time.monotonic() < deadline:
            heard = np.append(heard, self.destination.receive(count - len(heard), 1).samples)
        if stop:
            self.destination.stop_receiving()
        assert len(heard) == count
        return heard


class OwnRig:
    """A user's radio, or its emulator. Nothing is known of what is on its air."""

    def __init__(self, stack, path, role):
        bench = load_bench(path)
        self._stack, self.node, self.settings = stack, bench.node(role), bench.settings(role)
        air = stack.enter_context(serve_air(AIR)) if self.node.simulated else None
        self._open = partial(open_radio, bench, role, air)

    def open(self, configured=True):
        radio = self._open()
        self._stack.callback(radio.close)
        if configured:
            radio.configure(self.settings)
        return radio

    def __getattr__(self, name):
        pytest.skip("needs to know what is on the air")


@pytest.fixture
def make_rig():
    with contextlib.ExitStack() as stack:
        yield partial(Rig, stack)


def pytest_generate_tests(metafunc):
    if "rig" in metafunc.fixturenames:
        own = metafunc.config.getoption("--bench", None)
        metafunc.parametrize("rig", ["own"] if own else EMULATED, indirect=True)


@pytest.fixture
def rig(request):
    with contextlib.ExitStack() as stack:
        if request.param == "own":
            yield OwnRig(stack, *map(request.config.getoption, ("--bench", "--role")))
        else:
            yield Rig(stack, request.param)


def pytest_addoption(parser):
    parser.addoption("--bench", help="run the contract tests on a radio of this bench file")
    parser.addoption("--role", default="relay", help="which of its radios (default: relay)")
