"""The two halves of a test of one hop: a comb of tones, and a short listen."""

import base64

from testbed.agent import waveform
from testbed.agent.job import Job
from testbed.phy.waveform.test_tones import comb
from testbed.protocol.agent import Emit, Heard, Listen, Prepared
from testbed.radios import Settings


def emit(job: Job, command: Emit, settings: Settings) -> Prepared:
    job.repeat(comb(command.tones, waveform.RMS))
    return Prepared(capture_id=command.capture_id, settings=settings)


def listen(job: Job, command: Listen, settings: Settings) -> Heard:
    samples = base64.b64encode(job.take(command.samples).astype("<c8").tobytes()).decode()
    return Heard(capture_id=command.capture_id, settings=settings, samples=samples)
