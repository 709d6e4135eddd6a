"""Where a simulated or emulated radio plugs into the air.

Times are whole samples on that radio's own crystal. They jump when its rate changes, which also
ends its transmission and restarts its reception. The air's time is not the wall's:

- It moves when a receiver asks for samples, at no more than their rate after a short head start.
  With no receiver it stands still, unless a radio waits for it: then it follows the wall.
- A receiver waits for an unfinished burst upstream, and for a relay that is receiving and so may
  yet send. A transmitter's queue is full when it is far ahead of the receivers downstream. So a
  slow process loses nothing and is never late.
- A streaming relay goes no further ahead than it must to fill the destination's requests.
- A radio that keeps the others waiting for `patience_s` is left behind, to underflow or overflow.
- A change of controls or waveform happens at the latest time that any radio has reached.

With `wall_clock`, none of that holds: time is the wall's. A receiver that falls further behind than
its buffer holds gets what the buffer held, and then a gap.

When a port's process dies, the reception and the waveform that it started end. Its controls stay,
so a loopback or a tone goes on, as in hardware, until someone turns it off.
"""

import contextlib
from typing import Any, Self

from testbed.emulation.air import wire
from testbed.emulation.air.controls import Controls, Received, Sending
from testbed.emulation.air.remote import RemoteAir
from testbed.errors import InputError
from testbed.radios import RadioError, Role, Samples


class Port:
    """One role's converters, with full scale ±1. Any number of threads may share it."""

    def __init__(self, address: str, role: Role) -> None:
        self.role = role
        self._air = RemoteAir(address)
        self._lifeline = RemoteAir(address)  # the air watches this connection for our death
        try:
            self._owner: int = self._lifeline.call("attach", role=role)[0]["value"]
        except BaseException:
            self._lifeline.close()
            raise

    def controls(self) -> Controls:
        """The knobs as they stand, perhaps as an earlier process left them."""
        return Controls(**self._ask("controls"))

    def set(self, **controls: float | bool) -> None:
        """Change some fields of `Controls`."""
        self._ask("set", changes=controls)

    def now(self) -> int:
        """The radio's time."""
        return int(self._ask("now"))

    def wait_until(self, time: int, timeout_s: float) -> bool:
        """Let time pass. Returns whether it reached `time`."""
        return bool(self._ask("wait_until", time=time, timeout_s=timeout_s))

    def start_receiving(self, at: int | None = None) -> bool:
        """Start afresh, now or at a time. If that has passed, start now and return False."""
        return bool(self._ask("start_receiving", at=at, owner=self._owner))

    def receive(self, count: int, timeout_s: float) -> Received:
        """Up to `count` samples, rounded and clipped by the ADC. Short counts are common.

        There are none after a timeout, or once reception is stopped.
        """
        answer, samples = self._air.call(
            "receive", role=self.role, count=count, timeout_s=timeout_s
        )
        return Received(samples, answer["time"], answer["lost"])

    def stop_receiving(self) -> None:
        """End reception. Do so promptly: a receiver that is left open holds the others back."""
        self._ask("stop_receiving")

    def send(
        self, samples: Samples, at: int | None = None, *, last: bool = False, timeout_s: float
    ) -> Sending:
        """Queue a block at a time, or after the one before, or now. `last` ends the burst."""
        answer = self._ask(
            "send", samples, at=at, last=last, timeout_s=timeout_s, owner=self._owner
        )
        return Sending(**answer)

    def drain(self, timeout_s: float) -> bool:
        """Wait until the queue has been sent. Returns whether it has."""
        return bool(self._ask("drain", timeout_s=timeout_s))

    def send_cyclic(self, samples: Samples, at: int | None = None) -> bool:
        """Repeat `samples` in place of any waveform. If `at` has passed, start now: False."""
        return bool(self._ask("send_cyclic", samples, at=at, owner=self._owner))

    def stop_sending(self) -> None:
        """Drop the waveform or the queue, and release a `send` that is waiting."""
        self._ask("stop_sending")

    def close(self) -> None:
        """Leave the air, as if this process had died."""
        with contextlib.suppress(RadioError):
            self._ask("detach", owner=self._owner)
        self._air.close()
        self._lifeline.close()

    def _ask(self, verb: str, samples: Samples = wire.NO_SAMPLES, /, **fields: Any) -> Any:
        if len(samples) > wire.MAX_SAMPLES:
            raise InputError(f"{len(samples)} samples are too many: the most is {wire.MAX_SAMPLES}")
        return self._air.call(verb, samples, role=self.role, **fields)[0]["value"]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
