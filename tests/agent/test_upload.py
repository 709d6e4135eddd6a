"""The spool and its upload, against a service that misbehaves on cue."""

import asyncio
import hashlib
import tempfile
from contextlib import suppress
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import xxhash
from hypothesis import given, settings
from hypothesis import strategies as st

from testbed import errors
from testbed.agent import spool, upload
from testbed.agent.spool import Spool
from testbed.agent.upload import Uploader
from testbed.protocol import agent as wire
from testbed.protocol.agent_chunk import Chunk

SAMPLES = np.arange(2000, dtype=np.float32).view(np.complex64)
GAP = wire.Annotation(kind="overflow", start=400)


class Service:
    """The other side of the upload, as the protocol's docstring states it."""

    def __init__(self, faults=()):
        self.data, self.marks, self.finished = b"", [], None
        self.faults, self.late = list(faults), []
        self.event = asyncio.Event()
        self.cut = None
        self.uploader = None

    async def take(self, message):
        if self.cut:
            return
        fault = self.faults.pop() if self.faults else None
        if fault in ("disconnect", "restart", "forget"):
            self.cut = fault
            self.event.set()
        elif fault == "mute":
            self.answer(message)
        elif not isinstance(message, Chunk) or fault is None:
            self.reply(self.answer(message))
            while self.late:
                self.reply(self.answer(self.late.pop()))
        elif fault == "twice":
            self.reply(self.answer(message))
            self.reply(self.answer(message))
        elif fault == "late":
            self.late.append(message)
        elif fault == "damaged":
            self.reply(self.ack(resend=True))

    def ack(self, resend=False):
        return wire.Ack(capture_id="c", offset=len(self.data), resend=resend)

    def answer(self, message):
        match message:
            case wire.Annotations():
                self.marks[message.first :] = message.marks
                return None
            case Chunk() if message.offset <= len(self.data):
                assert message.offset + len(message.data) <= 8 * GAP.start or self.marks == [GAP]
                self.data += message.data[len(self.data) - message.offset :]
                return self.ack()
            case wire.Finished() if message.size_bytes == len(self.data):
                self.finished = message
                return wire.Stored(capture_id="c")
        return self.ack(resend=True)

    def reply(self, message):
        if message is not None:
            asyncio.get_running_loop().call_soon(self.uploader.handle, message)
        if isinstance(message, wire.Stored):
            asyncio.get_running_loop().call_soon(self.event.set)

    async def drain(self, folder):
        """Serve agent after agent, until the spool is empty."""
        async with asyncio.timeout(60):
            while any(folder.iterdir()):
                if self.uploader is None or self.cut == "restart":
                    self.uploader = Uploader(Spool(folder))
                if self.cut == "forget":  # a power cut took what had not reached its disk
                    self.data, self.marks = self.data[: len(self.data) // 16 * 8], []
                self.cut, self.late = None, []
                self.event.clear()
                task = asyncio.create_task(self.uploader.serve(self.take))
                await self.event.wait()
                task.cancel()
                with suppress(asyncio.CancelledError):
                    await task
        return self


def spooled(folder, finish=True):
    recording = Spool(folder).create("c")
    recording.append(SAMPLES[:400])
    recording.annotate(GAP)
    recording.append(SAMPLES[400:])
    if finish:
        recording.finish(None, False)
    return recording


def drain(folder, faults=()):
    async def run():
        return await Service(faults).drain(folder)

    with (
        mock.patch.object(spool, "CHUNK_BYTES", 800),
        mock.patch.multiple(upload, _WINDOW_BYTES=2400, _PATIENCE_S=0.01),
    ):
        return asyncio.run(run())


FAULTS = [None, "twice", "late", "damaged", "lost", "mute", "disconnect", "restart", "forget"]


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(st.lists(st.sampled_from(FAULTS), max_size=30))
def test_a_recording_arrives_whole_through_any_run_of_faults(faults):
    with tempfile.TemporaryDirectory() as folder:
        spooled(Path(folder))
        service = drain(Path(folder), faults)
    assert service.data == SAMPLES.tobytes()
    assert service.marks == [GAP]
    assert service.finished.sha512 == hashlib.sha512(service.data).hexdigest()
    assert service.finished.partial is None


def test_a_fast_checksum_outlasts_the_agent(tmp_path):
    folder = Spool(tmp_path)
    folder.checksum = "xxh128"
    counts = np.random.default_rng(0).integers(-32768, 32768, 150_000).astype("<i2")
    recording = folder.create("c", "ci16_le")
    recording.append((counts / np.float32(32768)).view(np.complex64))
    recording.finish(None, False)
    (found,) = Spool(tmp_path).left_over()
    assert found.read(0, found.size_bytes) == counts.tobytes()
    assert found.finished == wire.Finished(
        capture_id="c", size_bytes=counts.nbytes, xxh128=xxhash.xxh3_128_hexdigest(counts)
    )


def test_what_a_killed_agent_left_is_uploaded_as_partial(tmp_path):
    recording = spooled(tmp_path, finish=False)
    recording.set_truth({"spans": [1]})
    for name, torn in (("samples.cf32", b"abc"), ("marks.jsonl", b'{"kind": "ov')):
        with (recording.folder / name).open("ab") as file:
            file.write(torn)
    service = drain(tmp_path)
    assert service.data == SAMPLES.tobytes()
    assert service.finished.sha512 == hashlib.sha512(service.data).hexdigest()
    assert "died" in service.finished.partial
    assert service.finished.truth == {"spans": [1]}


def test_integers_survive_a_killed_agent_exactly(tmp_path):
    counts = np.linspace(-32768, 32767, 1002).astype("<i2")
    recording = Spool(tmp_path).create("c", "ci16_le")
    recording.append((counts / np.float32(32768)).view(np.complex64))
    with (recording.folder / "samples.ci16").open("ab") as file:
        file.write(b"abc")
    service = drain(tmp_path)
    assert service.data == counts.tobytes()
    assert service.finished.sha512 == hashlib.sha512(service.data).hexdigest()
    assert not recording.folder.exists()


@pytest.mark.parametrize("value", [0.1, 1.0, -1.5, np.nan])
def test_a_sample_that_integers_cannot_hold_is_never_rounded(tmp_path, value):
    recording = Spool(tmp_path).create("c", "ci16_le")
    with pytest.raises(errors.TestbedError, match="no 16-bit integer"):
        recording.append(np.array([0.5, value], np.complex64))
    assert recording.size_bytes == 0


def test_a_declined_recording_is_kept_and_not_offered_again(tmp_path):
    async def run():
        uploader, offers = Uploader(Spool(tmp_path)), asyncio.Queue()
        task = asyncio.create_task(uploader.serve(offers.put))
        assert await offers.get() == wire.Offer(capture_id="c")
        assert uploader.backlog_bytes == SAMPLES.nbytes
        uploader.handle(wire.Declined(capture_id="c", reason="no such capture"))
        assert uploader.backlog_bytes == 0
        assert uploader.spool.left_over() == []
        task.cancel()

    recording = spooled(tmp_path)
    asyncio.run(run())
    assert (recording.folder / "samples.cf32").read_bytes() == SAMPLES.tobytes()
