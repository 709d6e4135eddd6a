"""A real agent process against a scripted service: signals, the lease, tokens and TLS."""

import queue
import signal
import ssl
import subprocess
import sys
import threading
from contextlib import ExitStack, suppress

import pytest
from websockets.exceptions import ConnectionClosed
from websockets.sync.server import serve

from testbed.agent.dial import Dialler
from testbed.bench.local import Process
from testbed.emulation.air import Port, RemoteAir
from testbed.emulation.air.server import serve_air
from testbed.errors import InputError
from testbed.protocol import agent as wire
from tests.agent.rig import PATIENCE_S, make_plan, until
from tests.needs import make_certificate

TOKEN = "an-agents-secret"


class Service:
    """It welcomes and renews, for as long as it is told to."""

    def __init__(self, stack, tls=None):
        self.renewing, self.refusal, self.lease_s = True, None, 60
        self.heard, self.socket = queue.SimpleQueue(), None
        server = serve(self.talk, "127.0.0.1", 0, ssl=tls, process_request=self.admit)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        stack.callback(server.shutdown)
        self.url = f"http{'s' if tls else ''}://127.0.0.1:{server.socket.getsockname()[1]}"

    def admit(self, connection, request):
        if request.path != wire.PATH or request.headers["Authorization"] != f"Bearer {TOKEN}":
            return connection.respond(403, "no")
        return None

    def talk(self, socket):
        with suppress(ConnectionClosed):
            hello = wire.decode_from_agent(socket.recv())
            welcome = wire.Welcome(lease_s=self.lease_s, heartbeat_s=0.1)
            socket.send(wire.encode(self.refusal or welcome))
            if self.refusal or hello.enquiry:
                return
            self.socket = socket
            self.heard.put(hello)
            for message in map(wire.decode_from_agent, socket):
                if not isinstance(message, wire.Heartbeat):
                    self.heard.put(message)
                elif self.renewing:
                    socket.send(wire.encode(wire.Renew(beat=message.beat)))

    def hear(self, kind):
        message = self.heard.get(timeout=PATIENCE_S)
        assert isinstance(message, kind), message
        return message

    def start_source(self, capture_id="c"):
        self.socket.send(wire.encode(wire.Prepare(capture_id=capture_id, plan=make_plan())))
        self.socket.send(wire.encode(wire.Start(capture_id=capture_id, action="send")))
        self.hear(wire.Prepared)
        self.hear(wire.Started)


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def air(stack):
    return stack.enter_context(RemoteAir(stack.enter_context(serve_air())))


@pytest.fixture
def start(stack, air, tmp_path):
    def start(url, *options, token=TOKEN):
        arguments = ["agent", "--role", "source", "--bench", "sim", "--air", air.address]
        env = {"TESTBED_AGENT_TOKEN": token, "TESTBED_CA_FILE": ""}
        process = Process(
            "testbed.cli", [*arguments, "--url", url, *options], tmp_path / "log", env
        )
        stack.callback(process.kill)
        process.start()
        return process

    return start


def leave_a_tone(stack, air):
    stack.enter_context(Port(air.address, "source")).set(tx_powered=True, tone_amplitude=0.5)
    assert air.transmitters() == {"source": "tone"}


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_silences_the_radio(stack, air, start, number):
    service = Service(stack)
    agent = start(service.url)
    service.hear(wire.Hello)
    service.start_source()
    assert air.transmitters() == {"source": "cyclic"}
    agent.send_signal(number)
    assert agent.wait(PATIENCE_S) == 0
    assert air.transmitters() == {}
    assert "Traceback" not in agent.log
    assert TOKEN not in agent.log


def test_an_agent_needs_nothing_that_windows_lacks(stack, air, tmp_path):
    script = """
import asyncio, os, select, signal, sys
del signal.SIGHUP, select.poll, os.getuid, os.pread, os.pwrite, os.fdatasync
sys.modules.update(fcntl=None, pwd=None, resource=None, termios=None)
asyncio.SelectorEventLoop.add_signal_handler = asyncio.AbstractEventLoop.add_signal_handler
from testbed.cli import app
app()
"""
    service = Service(stack)
    (tmp_path / "token").write_text(TOKEN)
    options = f"--role source --bench sim --air {air.address} --url {service.url} --token-file"
    command = [sys.executable, "-c", script, "agent", *options.split(), tmp_path / "token"]
    agent = stack.enter_context(subprocess.Popen(command))
    stack.callback(agent.kill)
    service.hear(wire.Hello)
    service.start_source()
    agent.send_signal(signal.SIGINT)
    assert (agent.wait(PATIENCE_S), air.transmitters()) == (0, {})


def test_a_lost_or_mute_service_silences_the_radio_and_is_dialled_again(stack, air, start):
    service = Service(stack)
    service.lease_s = 5
    start(service.url)
    first = service.hear(wire.Hello)
    service.socket.send("not a message")
    service.start_source("closed")
    service.socket.close()
    assert service.hear(wire.Hello).instance == first.instance
    assert "lost the service" in service.hear(wire.Failed).error
    until(lambda: air.transmitters() == {})

    service.start_source("mute")
    service.renewing = False
    service.hear(wire.Hello)
    assert "lease lapsed" in service.hear(wire.Failed).error
    until(lambda: air.transmitters() == {})


def test_it_silences_its_radio_at_start_with_no_service(stack, air, start):
    leave_a_tone(stack, air)
    with ExitStack() as gone:
        url = Service(gone).url
    agent = start(url)
    until(lambda: "waiting for the service" in agent.log)
    assert air.transmitters() == {}


def test_a_refused_agent_leaves_the_live_ones_radio_alone(stack, air, start):
    leave_a_tone(stack, air)
    service = Service(stack)
    service.refusal = wire.Refused(reason="the role is taken")
    agent = start(service.url)
    assert agent.wait(PATIENCE_S) == 1
    assert agent.log.endswith("error: the service refused this agent: the role is taken\n")
    assert air.transmitters() == {"source": "tone"}


def test_a_wrong_token_is_named_and_not_shown(stack, start):
    agent = start(Service(stack).url, token="a-wrong-secret")
    assert agent.wait(PATIENCE_S) == 1
    assert "TESTBED_AGENT_TOKEN" in agent.log
    assert "a-wrong-secret" not in agent.log


def test_an_untrusted_certificate_is_refused(stack, start, tmp_path):
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(*make_certificate(tmp_path))
    doubter = start(Service(stack, tls).url)
    assert doubter.wait(PATIENCE_S) == 1
    assert "--ca-file" in doubter.log


@pytest.mark.parametrize(
    "url", ["127.0.0.1:1", "ftp://127.0.0.1", "http://127.0.0.1:x", "http://127.0.0.1/?t=secret"]
)
def test_a_bad_address_is_refused_without_being_quoted(url):
    with pytest.raises(InputError, match="must look like") as caught:
        Dialler(url, TOKEN)
    assert "secret" not in str(caught.value)


def test_an_agent_loads_no_heavy_library():
    code = "import sys, testbed.agent; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert not loaded & {"numba", "scipy", "sqlalchemy", "matplotlib", "fastapi", "adi", "uhd"}
