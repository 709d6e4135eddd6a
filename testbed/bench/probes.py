"""Sends a comb from one radio and listens on another, directly or through their agents."""

import base64
import contextlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from testbed.agent.waveform import RMS
from testbed.client import Client
from testbed.phy.waveform.test_tones import PERIOD, TONES, comb
from testbed.radios import Radio, RadioError, Role, Samples, Settings

SAMPLES = 16 * PERIOD
_SETTLING = PERIOD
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


class Prober(Protocol):
    """Some way to a bench's radios."""

    def probe(self, listener: End, emitter: End | None = None) -> ProbeSamples:
        """Listen to the emitter's comb, or to silence. The emitter is silent again afterwards."""


class DirectProber:
    """For radios that this process has opened."""

    def __init__(self, radios: Mapping[Role, Radio]) -> None:
        self._radios = radios

    def probe(self, listener: End, emitter: End | None = None) -> ProbeSamples:
        with contextlib.ExitStack() as cleanup:
            receiver, emitted = self._radios[listener.role], None
            heard = receiver.configure(listener.settings)
            if emitter is not None:
                sender = self._radios[emitter.role]
                cleanup.callback(sender.silence)
                emitted = sender.configure(emitter.settings)
                sender.transmit_cyclic(comb(TONES, RMS))
            cleanup.callback(receiver.stop_receiving)
            return ProbeSamples(_take(receiver, listener.role), heard, emitted)


def _take(radio: Radio, role: Role) -> Samples:
    wanted = _SETTLING + SAMPLES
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
    return np.concatenate(blocks)[_SETTLING:wanted]


class AgentProber:
    """For radios that agents hold, on any host. Each agent's own limits apply."""

    def __init__(self, client: Client) -> None:
        self._client = client

    def probe(self, listener: End, emitter: End | None = None) -> ProbeSamples:
        body = {
            "listen": _as_json(listener) | {"samples": _SETTLING + SAMPLES},
            "emit": None if emitter is None else _as_json(emitter) | {"tones": TONES},
        }
        answer = self._client.request("POST", "/probes", json=body).json()
        samples = np.frombuffer(base64.b64decode(answer["samples"]), "<c8")[_SETTLING:]
        emitted = None if emitter is None else Settings.model_validate(answer["emitted"])
        return ProbeSamples(samples, Settings.model_validate(answer["heard"]), emitted)


def _as_json(end: End) -> dict[str, Any]:
    return {"role": end.role, "settings": end.settings.model_dump(mode="json")}
