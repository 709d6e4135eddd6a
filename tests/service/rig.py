"""A service on a thread, and agents that speak the protocol as a test tells them to."""

import asyncio
import contextlib
import hashlib
import queue
import secrets
import threading
import time

import httpx
import numpy as np
import xxhash
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

from testbed import phy
from testbed.client import Client
from testbed.protocol import agent as wire
from testbed.protocol.agent_chunk import Chunk
from testbed.protocol.agent_plan import ROLES, Defaults, Node, Safety
from testbed.radios.settings import Limits
from testbed.service.config import Config
from testbed.service.http.app import create_app
from testbed.service.server import Server, listen

TOKEN, AGENT_TOKEN = "user-secret-0123456789", "agent-secret-0123456789"
PATIENCE_S = 240


def until(condition):
    give_up = time.monotonic() + PATIENCE_S
    while not (value := condition()):
        assert time.monotonic() < give_up, "the condition never came true"
        time.sleep(0.02)
    return value


def node(role, simulated=True):
    return Node(
        role=role,
        name=f"puppet {role}",
        driver="sim",
        radio="puppet",
        simulated=simulated,
        software="0",
        limits=Limits(
            name="puppet",
            frequency_hz=(70e6, 6e9),
            sample_rate_hz=(2e5, 2e7),
            bandwidth_hz=(2e5, 2e7),
            rx_gain_db=(0, 70),
            tx_gain_db=(-89.75, 0),
            timestamps=True,
        ),
        safety=Safety(bands_hz=[(2.4e9, 2.4835e9)], max_tx_gain_db=-10),
        defaults=Defaults(
            frequency_hz=2.41e9,
            offset_hz=4e7,
            sample_rate_hz=1e6,
            relay_mode="stream",
            rx_gain_db=30,
            tx_gain_db=-30,
        ),
    )


def heard(plan, noise=0.1):
    """What a destination would record of `plan`, as bytes."""
    link, packets = plan.link, plan.packets or 150
    sent = phy.transmit(link, packets=packets + 2, seed=plan.seed)
    length = (packets + 1) * link.packet_samples + 2 * plan.guard_samples
    clean = np.convolve(sent.source + sent.relay, [0.9, 0.3j, 0.1])[1000 : 1000 + length]
    hiss = np.random.default_rng(plan.seed).normal(0, noise, (length, 2)).view(complex).ravel()
    return (0.1 * (clean + hiss)).astype("<c8").tobytes()


class Puppet:
    """It obeys commands. A destination uploads by itself unless `manual`, when the test does."""

    def __init__(self, url, role, *, manual=False, instance=None, simulated=True, **hello):
        self.role, self.manual, self.frozen = role, manual, False
        self.instance = instance or secrets.token_hex(4)
        self.commands, self.transmitting, self.fail_on = [], False, None
        self.name = self.plan = self.data = None
        self.interrupted, self.incidents = None, ()
        self._inbox = queue.Queue()
        self._stack = contextlib.ExitStack()
        self.socket = self._stack.enter_context(dial(url, AGENT_TOKEN))
        self.send(wire.Hello(instance=self.instance, node=node(role, simulated), **hello))
        self.answer = wire.decode_from_service(self.socket.recv(PATIENCE_S))
        self._thread = threading.Thread(target=self._obey, daemon=True)
        self._thread.start()

    def send(self, *messages):
        for message in messages:
            self.socket.send(message if isinstance(message, str | bytes) else wire.encode(message))

    def expect(self, kind):
        """The next message of this kind. Those before it are dropped."""
        while not isinstance(message := self._inbox.get(timeout=PATIENCE_S), kind):
            pass
        return message

    def chunks(self, size=40_000):
        offsets = range(0, len(self.data), size)
        return [Chunk(self.name, at, self.data[at : at + size]) for at in offsets]

    def finished(self, size=None, checksum="xxh128", **fields):
        data = self.data[:size]
        digest = {"sha512": hashlib.sha512, "xxh128": xxhash.xxh3_128}[checksum](data)
        fields[checksum] = digest.hexdigest()
        return wire.Finished(capture_id=self.name, size_bytes=len(data), **fields)

    def inherit(self, other):
        """Take over another's spool."""
        self.name, self.plan, self.data = other.name, other.plan, other.data
        return self

    def close(self):
        self._stack.close()
        self._thread.join(PATIENCE_S)

    def _obey(self):
        with contextlib.suppress(ConnectionClosed):
            while True:
                try:
                    message = wire.decode_from_service(self.socket.recv(0.1))
                except TimeoutError:
                    message = wire.Ping()
                if not self.frozen:
                    self._handle(message)

    def _handle(self, message):
        about = {"capture_id": getattr(message, "capture_id", None)}
        if isinstance(message, wire.Ping):
            return self.send(wire.Heartbeat(beat=0, transmitting=self.transmitting))
        if isinstance(message, wire.Renew):
            return None
        self.commands.append(message)
        if message.type == self.fail_on:
            return self.send(wire.Failed(**about, error="the radio is on fire"))
        report = wire.AgentReport(incidents=self.incidents)
        match message:
            case wire.Prepare(plan=plan):
                self.name, self.plan = message.capture_id, plan
                self.send(wire.Prepared(**about, settings=node(self.role).settings(plan)))
            case wire.Start(action=action):
                self.transmitting = self.role != "destination"
                self.data = heard(self.plan) if action == "record" else None
                self.send(wire.Started(**about, action=action, report=report))
                if action == "record" and not self.manual:
                    self.send(wire.Offer(**about), *self.chunks(1 << 20))
                    if self.plan.packets:
                        self.send(wire.Recorded(**about), self.finished())
            case wire.Stop(reason=reason):
                self.transmitting = False
                if self.data and not self.manual and not self.plan.packets:
                    self.send(self.finished(partial=reason))
                report = report.model_copy(update={"interrupted": self.interrupted})
                self.send(wire.JobStopped(**about, report=report))
            case wire.StopAll():
                self.transmitting = False
                self.send(wire.Silenced())
            case wire.Emit(settings=settings):
                self.transmitting = True
                self.send(wire.Prepared(**about, settings=settings))
            case wire.Listen(settings=settings):
                self.send(wire.Heard(**about, settings=settings, samples="AAAAAAAAAAA="))
        return self._inbox.put(message)


def dial(url, token, path=wire.PATH, **options):
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    address = url.replace("http", "ws", 1) + path
    return connect(address, additional_headers=headers, proxy=None, open_timeout=60, **options)


class Rig:
    """A service that can be stopped and started again on the same folder."""

    def __init__(self, data, tls=None, **settings):
        self.data, self._tls = data, tls
        self.config = Config(data, TOKEN, AGENT_TOKEN, **{"lease_s": 60} | settings)
        self.puppets = {}
        self._all = []
        self._thread = None
        self.start()

    def start(self):
        self.app, ready = create_app(self.config), threading.Event()
        listener = listen("127.0.0.1", 0)
        self.url = f"{'https' if self._tls else 'http'}://127.0.0.1:{listener.getsockname()[1]}"
        self._server = Server(self.app, ready.set, self._tls)
        serving = self._server.serve([listener])
        self._thread = threading.Thread(target=asyncio.run, args=(serving,), daemon=True)
        self._thread.start()
        until(lambda: ready.is_set() or not self._thread.is_alive())
        self.service = self.app.state.service
        self.client = Client(self.url, TOKEN, patience_s=0)
        self.http = httpx.Client(
            base_url=f"{self.url}/api/v1",
            headers={"authorization": f"Bearer {TOKEN}"},
            timeout=PATIENCE_S,
            trust_env=False,
        )

    def stop(self):
        if self._thread is not None:
            self.client.close()
            self.http.close()
            self._server.should_exit = True
            self._thread.join(PATIENCE_S)
            self._thread = None
            while self._all:
                self._all.pop().close()

    def restart(self):
        self.stop()
        self.start()

    def join(self, role, **options):
        self._all.append(puppet := Puppet(self.url, role, **options))
        self.puppets[role] = puppet
        return puppet

    def join_all(self, manual=False, **options):
        for role in ROLES:
            self.join(role, manual=manual, **options)
        return self.puppets["destination"]

    def begin(self, **request):
        """Launch a capture, and wait until a manual destination has been told to record."""
        capture = self.client.launch(**{"packets": 10} | request)
        self.puppets["destination"].expect(wire.Start)
        return capture.id
