"""A testbed of real processes, the ways to break it, and what must hold afterwards."""

import hashlib
import itertools
import json
import threading
import time
from collections import Counter
from contextlib import closing, contextmanager

import xxhash

from testbed.bench.local import LocalTestbed
from testbed.radios import ROLES
from tests.faults.proxy import Proxy

LEASE_S = 3
PATIENCE_S = 120
PROCESSES = ("service", *ROLES)
LINKS = {"links": ROLES} | {f"{role}-link": (role,) for role in ROLES}
# Slow, so that a few samples last long enough to interrupt. The channel is one that loses no
# packet, so a missed packet shows that a transmitter was off.
REQUEST = {"sample_rate_hz": 1e5, "simulation": {"seed": 1}}


def until(condition, what):
    deadline = time.monotonic() + PATIENCE_S
    while not (value := condition()):
        assert time.monotonic() < deadline, f"waited in vain for {what}"
        time.sleep(0.05)
    return value


@contextmanager
def chaos(data, *service_arguments):
    with closing(Proxy()) as proxy:
        arguments = ["--lease", LEASE_S, *service_arguments]
        with LocalTestbed(data, service_arguments=arguments, route=proxy.to) as testbed:
            testbed.client.patience_s = PATIENCE_S
            yield Chaos(testbed, proxy)


class Chaos:
    def __init__(self, testbed, proxy):
        self.testbed, self.proxy, self.client = testbed, proxy, testbed.client
        self.accepted = []
        self.reindexed = set()
        """Captures whose packet log went with a lost database."""
        self._keys = itertools.count()

    def launch(self, **fields):
        """Launch twice under one key, as a client does that has missed the answer."""
        key = f"capture-{next(self._keys)}"
        first, again = (self.client.launch(REQUEST, key=key, **fields).id for _ in range(2))
        assert first == again, "one key launched two captures"
        self.accepted.append(first)
        return first

    def on_frame(self, matches, act, lose_until_then=()):
        """Call `act` once, before the first frame that matches goes on. The event follows it.

        Until then, frames of the kinds in `lose_until_then` vanish.
        """
        first, acted = threading.Lock(), threading.Event()

        def tamper(frame):
            if matches(frame) and first.acquire(blocking=False):
                act()
                acted.set()
            return b"" if frame.kind in lose_until_then and not acted.is_set() else frame.raw

        self.proxy.tamper = tamper
        return acted

    def strike(self, action, target):
        """`kill` or `freeze` a process or a link."""
        if target in LINKS:
            (self.proxy.cut if action == "kill" else self.proxy.freeze)(LINKS[target])
        else:
            getattr(self.testbed[target], action)()

    def await_silence(self, *struck):
        """Every agent that is still running must fall silent unaided."""
        until(lambda: set(self.testbed.transmitters()) <= set(struck), "the others to fall silent")

    def heal(self):
        self.proxy.mend()
        self.testbed.start()

    def settle(self, capture_ids):
        """Wait until these have ended and all has come to rest. Returns them, audited."""
        for capture_id in capture_ids:
            self.client.wait(capture_id, PATIENCE_S)
        until(lambda: not any(self.testbed.agents.spool.iterdir()), "the spool to empty")
        until(lambda: not self.testbed.transmitters(), "every transmitter to fall silent")
        self.testbed.require_running()
        return [self.audit(capture_id) for capture_id in capture_ids]

    def audit(self, capture_id):
        """Hold one capture's entry against its files, and them against what crossed the wire."""
        capture = self.client.get(capture_id)
        indexed = [i.recording for i in capture.interruptions] + [capture.recording]
        indexed = {recording.path: recording for recording in indexed if recording}
        for path in (self.testbed.data / capture_id).glob("*.sigmf-meta"):
            self._audit_recording(path, indexed.pop(f"{capture_id}/{path.name}", None))
        assert not indexed, f"{list(indexed)} are in the index, but not on disk"
        if capture.state != "done":
            assert capture.ended, f"{capture_id} is still {capture.state}"
            assert capture.error, f"{capture_id} is {capture.state}, with no reason"
            assert capture.result is None, f"{capture_id} is {capture.state}, but has a result"
            return capture
        result, rows = capture.result, self.client.packets(capture_id)
        assert capture.recording.status == "whole", f"{capture_id} is done, but partial"
        assert result.packets_found == result.packets_sent, f"{capture_id} lacks packets"
        assert result.packets_sent == (capture.request.packets or result.packets_sent)
        if len(rows) or capture_id not in self.reindexed:
            assert rows.status.count("found") == result.packets_found, f"{capture_id}'s log differs"
        receivers = tuple(analysis.receiver for analysis in capture.analyses)
        assert receivers == capture.request.receivers, f"{capture_id} has analyses {receivers}"
        return capture

    def audit_index(self):
        """The service holds each accepted capture once, and no other."""
        listed = Counter(capture.id for capture in self.client.captures())
        assert listed == Counter(set(self.accepted)), "the index is not what was accepted"
        assert len(listed) == len(self.accepted), "two keys share one capture"
        for process in self.testbed.processes.values():
            assert "Traceback" not in process.log, f"there is a traceback in {process.log_path}"

    def _audit_recording(self, path, entry):
        described = json.loads(path.read_bytes())["global"]
        data = path.with_suffix(".sigmf-data").read_bytes()
        sha512, xxh128 = hashlib.sha512(data).hexdigest(), xxhash.xxh3_128_hexdigest(data)
        status, reason = described["testbed:status"], described.get("testbed:partial_reason")
        assert status == "whole" or (status == "partial" and reason), f"{path} is {status}"
        assert described["core:sha512"] == sha512, f"{path} fails its checksum"
        if data:
            name = path.parent.name + path.stem.removeprefix("capture").replace("-", ".")
            held = (len(data), sha512), (len(data), xxh128)
            assert self.proxy.finished[name] in held, f"{path} is not what was recorded"
            assert entry, f"{path} is not in the index"
            size = entry.samples * {"cf32_le": 8, "ci16_le": 4}[described["core:datatype"]]
            assert (entry.status, size) == (status, len(data)), f"{path}: {entry}"
