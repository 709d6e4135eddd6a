"""Three stations on one simulated air, commanded as the service would, with no network."""

import queue
import time
from contextlib import ExitStack, contextmanager
from functools import partial

import numpy as np

from testbed.agent.process import describe
from testbed.agent.roles.destination import Destination
from testbed.agent.roles.relay import Relay
from testbed.agent.roles.source import Source
from testbed.agent.simulation import Simulation
from testbed.agent.spool import Spool
from testbed.agent.station import Station
from testbed.emulation.air import RemoteAir
from testbed.emulation.air.server import serve_air
from testbed.emulation.opening import open_radio
from testbed.protocol import agent as wire
from testbed.protocol.agent_plan import CapturePlan
from testbed.radios import ROLES, load_bench

PATIENCE_S = 60


def make_plan(**changes):
    plain = {"frequency_hz": 2.41e9, "offset_hz": 60e6, "sample_rate_hz": 1e6, "packets": 6}
    return CapturePlan(**plain | {"relay_mode": "stream"} | changes)


def until(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return value


def samples_of(recording):
    return np.fromfile(recording.folder / "samples.cf32", np.complex64)


class Rig:
    def __init__(self, stack, folder, bench_name):
        bench = load_bench(bench_name)
        address = stack.enter_context(serve_air(bench.air | {"real_time": False}))
        self.air = stack.enter_context(RemoteAir(address))
        self.spool, self.recordings = Spool(folder), []
        casts = {
            "source": Source,
            "relay": partial(Relay, stream_delay_s=bench.stream_delay_s),
            "destination": partial(
                Destination,
                spool=self.spool,
                upload=self.recordings.append,
                simulation=Simulation(address, bench.air),
            ),
        }
        self.radios, self.stations, self.replies = {}, {}, {}
        for role in ROLES:
            self.radios[role] = open_radio(bench, role, air=address)
            station = Station(describe(bench, role, role), bench, self.radios[role], casts[role])
            stack.callback(station.close, "the test is over", PATIENCE_S)
            self.stations[role], self.replies[role] = station, queue.SimpleQueue()
            station.tell = self.replies[role].put
        self.count = 0

    @property
    def id(self):
        return f"capture-{self.count}"

    def hear(self, role, kind):
        reply = self.replies[role].get(timeout=PATIENCE_S)
        assert isinstance(reply, kind), reply
        return reply

    def ask(self, role, command, kind):
        self.stations[role].handle(command)
        return self.hear(role, kind)

    def begin(self, plan, skip=()):
        """Prepare, and take each step but those in `skip`."""
        self.count += 1
        for role in ROLES:
            self.ask(role, wire.Prepare(capture_id=self.id, plan=plan), wire.Prepared)
        for role, action in plan.steps:
            if action not in skip:
                self.ask(role, wire.Start(capture_id=self.id, action=action), wire.Started)

    def stop(self):
        stop = wire.Stop(capture_id=self.id)
        return {role: self.ask(role, stop, wire.JobStopped).report for role in ROLES[::-1]}

    def capture(self, plan, skip=()):
        self.begin(plan, skip)
        self.hear("destination", wire.Recorded)
        reports = self.stop()
        return self.recordings[-1], reports


@contextmanager
def running_rig(folder, bench_name="sim"):
    with ExitStack() as stack:
        yield Rig(stack, folder, bench_name)
