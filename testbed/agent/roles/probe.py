"""The two halves of a test of one hop: a comb of tones, and a short listen."""

import base64
import time
from collections.abc import Iterator

from testbed.agent import waveform
from testbed.agent.job import Job
from testbed.phy.waveform.test_tones import comb
from testbed.protocol.agent import Emit, Heard, Listen, Prepared, Throughput
from testbed.radios import Block, Radio, Settings
from testbed.radios.settings import OutOfRangeError

_CHAINS = {"rx_gain_db": "rx", "tx_gain_db": "tx"}


def emit(job: Job, command: Emit, settings: Settings) -> Prepared:
    job.repeat(comb(command.tones, waveform.RMS * 10 ** (-command.backoff_db / 20)))
    return Prepared(capture_id=command.capture_id, settings=settings)


def listen(job: Job, command: Listen, settings: Settings) -> Heard:
    samples, throughput = "", None
    if command.sustain_s:
        with job.receiving() as blocks:
            throughput = measure_throughput(blocks, command.sustain_s)
    else:
        samples = base64.b64encode(job.take(command.samples).astype("<c8").tobytes()).decode()
    return Heard(
        capture_id=command.capture_id, settings=settings, samples=samples, throughput=throughput
    )


def measure_throughput(blocks: Iterator[Block], seconds: float) -> Throughput:
    """Take blocks for that long by the wall clock, counted from the arrival of the first."""
    next(blocks)
    started, samples, gaps = time.perf_counter(), 0, 0
    while True:
        block = next(blocks)
        samples, gaps = samples + len(block.samples), gaps + block.after_gap
        if (elapsed_s := time.perf_counter() - started) >= seconds:
            return Throughput(seconds=elapsed_s, samples=samples, gaps=gaps)


def configure(radio: Radio, settings: Settings, *, nearest_gain: bool) -> Settings:
    """With `nearest_gain`, a gain out of range gives way to the end of the range.

    Only the radio knows its range, which can depend on its band or its daughterboard.
    """
    try:
        return radio.configure(settings)
    except OutOfRangeError as error:
        if not nearest_gain or (chain := _CHAINS.get(error.key)) is None:
            raise
        tuning = getattr(settings, chain).model_copy(update={"gain_db": error.nearest})
    return configure(radio, settings.model_copy(update={chain: tuning}), nearest_gain=True)
