"""Sends a comb from one radio and listens on another, directly or through their agents."""

import base64
import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from testbed.agent.job import usual_block_samples
from testbed.agent.roles.probe import configure, measure_throughput
from testbed.agent.waveform import RMS
from testbed.client import Client
from testbed.phy.waveform.test_tones import PERIOD, TONES, comb
from testbed.protocol.agent import Throughput
from testbed.radios import Radio, RadioError, Role, Samples, Settings

SAMPLES = 16 * PERIOD
_SETTLING_S = 0.02  # for a transmitter to start, and DC tracking to follow a new gain
_TRIES = 5


class End(NamedTuple):
    """One radio of a hop, and how it is to be set."""

    role: Role
    settings: Settings


@dataclass(frozen=True)
class ProbeSamples:
    """Samples with no gap among them, and both radios' settings as read back."""

    samples: Samples
    heard: Settings
    emitted: Settings | None
    underflows: int = 0
    """How often the emitter ran dry."""


class Prober(Protocol):
    """Some way to a bench's radios. An emitter has really stopped when a method returns."""

    def probe(
        self, listener: End, emitter: End | None = None, backoff_db: float = 0.0
    ) -> ProbeSamples:
        """Listen to the emitter's comb, `backoff_db` below a packet's power, or to silence."""

    def sustain(self, listener: End, emitter: End | None, seconds: float) -> Throughput | None:
        """Receive, and send, for a while. None if an agent is too old to measure that."""


class DirectProber:
    """For radios that this process has opened.

    With `nearest_gain`, a gain beyond a radio's range gives way to the end of that range.
    """

    def __init__(self, radios: Mapping[Role, Radio], nearest_gain: bool = False) -> None:
        self._radios, self._nearest_gain = radios, nearest_gain

    def probe(
        self, listener: End, emitter: End | None = None, backoff_db: float = 0.0
    ) -> ProbeSamples:
        with self._running(listener, emitter, backoff_db) as (heard, emitted):
            settling = round(_SETTLING_S * heard.sample_rate_hz)
            samples = _take(self._radios[listener.role], listener.role, settling + SAMPLES)
        return ProbeSamples(samples[settling:], heard, emitted, self._underflows(emitter))

    def sustain(self, listener: End, emitter: End | None, seconds: float) -> Throughput:
        receiver = self._radios[listener.role]
        with self._running(listener, emitter, 0.0) as (heard, _):
            receiver.start_receiving(usual_block_samples(heard.sample_rate_hz))
            throughput = measure_throughput(iter(receiver.receive, None), seconds)
        return throughput.model_copy(update={"underflows": self._underflows(emitter)})

    def _underflows(self, emitter: End | None) -> int:
        events = [] if emitter is None else self._radios[emitter.role].transmit_events()
        return sum(event.kind == "underflow" for event in events)

    @contextlib.contextmanager
    def _running(
        self, listener: End, emitter: End | None, backoff_db: float
    ) -> Iterator[tuple[Settings, Settings | None]]:
        with contextlib.ExitStack() as cleanup:
            receiver, emitted = self._radios[listener.role], None
            heard = configure(receiver, listener.settings, nearest_gain=self._nearest_gain)
            if emitter is not None:
                sender = self._radios[emitter.role]
                cleanup.callback(sender.silence)
                emitted = configure(sender, emitter.settings, nearest_gain=self._nearest_gain)
                sender.transmit_events()  # those of an earlier probe
                sender.transmit_cyclic(comb(TONES, RMS * 10 ** (-backoff_db / 20)))
            cleanup.callback(receiver.stop_receiving)
            yield heard, emitted


def _take(radio: Radio, role: Role, wanted: int) -> Samples:
    radio.start_receiving(wanted)
    blocks: list[Samples] = []
    gaps = 0
    while sum(map(len, blocks)) < wanted:
        block = radio.receive()
        if block.after_gap and blocks:
            blocks, gaps = [], gaps + 1
        if gaps == _TRIES:
            raise RadioError(
                f"the {role} loses samples: {_TRIES} tries gave no {SAMPLES} in one piece. Lower "
                "sample_rate_hz, or give the radio a USB port or a network link of its own"
            )
        blocks.append(block.samples)
    return np.concatenate(blocks)[:wanted]


class AgentProber:
    """For radios that agents hold, on any host. Each agent's own limits apply."""

    def __init__(self, client: Client, nearest_gain: bool = False) -> None:
        self._client, self._nearest_gain = client, nearest_gain

    def probe(
        self, listener: End, emitter: End | None = None, backoff_db: float = 0.0
    ) -> ProbeSamples:
        # An agent lets its radio settle first, unless that is a plain simulated one.
        answer = self._ask(listener, emitter, backoff_db, samples=PERIOD + SAMPLES)
        samples = np.frombuffer(base64.b64decode(answer["samples"]), "<c8")[PERIOD:]
        emitted = None if emitter is None else Settings.model_validate(answer["emitted"])
        heard = Settings.model_validate(answer["heard"])
        return ProbeSamples(samples, heard, emitted, answer["underflows"])

    def sustain(self, listener: End, emitter: End | None, seconds: float) -> Throughput | None:
        throughput = self._ask(listener, emitter, 0.0, sustain_s=seconds)["throughput"]
        return None if throughput is None else Throughput.model_validate(throughput)

    def _ask(self, listener: End, emitter: End | None, backoff_db: float, **listen: float) -> Any:
        tones = {"tones": TONES, "backoff_db": backoff_db}
        body = {
            "listen": _as_json(listener) | listen,
            "emit": None if emitter is None else _as_json(emitter) | tones,
            "nearest_gain": self._nearest_gain,
        }
        return self._client.request("POST", "/probes", json=body).json()


def _as_json(end: End) -> dict[str, Any]:
    return {"role": end.role, "settings": end.settings.model_dump(mode="json")}
