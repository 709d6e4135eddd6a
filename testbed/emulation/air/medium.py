"""The air itself: answers each port's requests, under one lock."""

import contextlib
import math
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from testbed import files
from testbed.emulation.air.clock import RECEIVE_BUFFER, Clock, Listener
from testbed.emulation.air.controls import Controls, Received, Sending
from testbed.emulation.air.forwarding import Tracer
from testbed.emulation.air.history import SampleHistory
from testbed.emulation.air.settings import air_settings
from testbed.emulation.air.waveforms import Cycle, Queue, Tag, Waveform
from testbed.emulation.air.wire import NO_SAMPLES
from testbed.errors import InputError
from testbed.radios import ROLES, Role, Samples

_LONGEST_PIECE = 1 << 15
_HEAD_START_S = 0.25
_POLL_S = 0.02
_FILLING_S = 0.05
_WALL_PIECE_S = 0.033  # shorter than any caller's timeout
_SEARCH_S = 0.003  # tracing that takes longer than this has had to search


class Medium:
    """The state of the air. Hold `lock` for every call; `Port` documents them."""

    def __init__(self, table: Mapping[str, Any]) -> None:
        self.lock = threading.Condition()
        self._table = table
        self._clock = Clock.starting(air_settings(table))
        self._histories = {role: SampleHistory() for role in ROLES}
        self._tracer = Tracer(self._histories["relay"])
        self._senders: dict[Role, int] = {}

    def override(self, table: Mapping[str, Any]) -> None:
        radios = {"radios": self._clock.present.settings.radios}  # no capture changes the bench
        self._clock.change(settings=air_settings(self._table, table, radios))

    @property
    def one_radio(self) -> bool:
        """Whether one device sends as the source and receives as the destination."""
        return self._clock.present.settings.radios == 1

    def transmitters(self) -> dict[Role, str]:
        on = {}
        for role in ROLES:
            controls, waveform = self._controls(role), self._waveform(role)
            playing = {
                "loopback": controls.loopback,
                "cyclic": isinstance(waveform, Cycle),
                "stream": isinstance(waveform, Queue)
                and (waveform.in_burst or waveform.end > self._clock.now(role)),
                "tone": waveform is None and controls.tone_amplitude,
            }
            if controls.tx_powered:
                on[role] = next((kind for kind, plays in playing.items() if plays), "carrier")
        return on

    def detach(self, role: Role, owner: int) -> None:
        for each in ROLES if self.one_radio else (role,):
            if each in self._clock.receivers and self._clock.receivers[each].owner == owner:
                self.stop_receiving(each)
            if self._senders.get(each) == owner:
                self.stop_sending(each)

    def controls(self, role: Role) -> dict[str, Any]:
        return self._controls(role).model_dump()

    def set(self, role: Role, changes: dict[str, Any]) -> None:
        controls = files.validate(self.controls(role) | changes, Controls, f"the {role}'s port")
        changed = {**self._clock.present.controls, role: controls}
        if self.one_radio:
            changed["destination"] = controls.model_copy(update={"tx_powered": False})
        self._clock.change(controls=changed)
        # A relay that tunes its transmitter has begun another job, such as sending a test signal.
        if role == "relay" and "tx_frequency_hz" in changes and role not in self._clock.receivers:
            self._tracer.restart()

    def now(self, role: Role) -> int:
        self._clock.expect_command(role)
        return self._clock.now(role)

    def wait_until(self, role: Role, time: int, timeout_s: float) -> bool:
        return self._pass_time(role, lambda: time, timeout_s)

    # Receiving.

    def start_receiving(self, role: Role, at: int | None, owner: int) -> bool:
        start = max(self._clock.now(role), at or 0)
        self._clock.receivers[role] = Listener(owner, start, first=start)
        self._clock.touch(role)
        if role == "relay":
            self._tracer.restart()
        return at is None or at == start

    def stop_receiving(self, role: Role) -> None:
        self._clock.receivers.pop(role, None)

    def lose(self, role: Role, count: int) -> None:
        if (receiver := self._clock.receivers.get(role)) is not None and count > 0:
            receiver.tick += count
            receiver.lost += count
            receiver.run = 0

    def receive(self, role: Role, count: int, timeout_s: float) -> Received:
        clock, deadline = self._clock, time.monotonic() + timeout_s
        if clock.by_the_wall:
            return self._receive_by_the_wall(role, count, deadline)
        receiver, count = clock.receivers.get(role), min(count, _LONGEST_PIECE)
        # A piece costs much the same whatever its length, so a streaming relay may fill it first.
        relayed = role == "destination" and clock.burst("relay") and "relay" in clock.receivers
        whole_by = min(time.monotonic() + (_FILLING_S if relayed else 0), deadline)
        while receiver is not None and clock.receivers.get(role) is receiver and count > 0:
            clock.touch(role)
            if self._clock.now(role) - receiver.tick > RECEIVE_BUFFER:
                self.lose(role, self._clock.now(role) - receiver.tick)
            if receiver.wanted != receiver.tick + count:
                receiver.wanted = receiver.tick + count
                self.lock.notify_all()
            rate_hz, horizon_s = clock.present.rate_hz(role), clock.horizon_s(role)
            if horizon_s > clock.now_s < receiver.tick / rate_hz:
                clock.reach(min(horizon_s, receiver.tick / rate_hz))
                self.lock.notify_all()
            ready = int(min(count, horizon_s * rate_hz - receiver.tick))
            early_s = receiver.due - time.monotonic()
            if ready < count:
                early_s = max(early_s, whole_by - time.monotonic())
            if ready > 0 and early_s <= 0:
                received = self._deliver(role, receiver, ready)
                clock.reach(
                    min(clock.arrival_s(role, received.time + len(received.samples)), horizon_s)
                )
                return received
            if time.monotonic() >= deadline:
                break
            self.lock.wait(min(early_s, _POLL_S) if ready > 0 else _POLL_S)
        return Received(NO_SAMPLES, self._clock.now(role))

    def _receive_by_the_wall(self, role: Role, count: int, deadline: float) -> Received:
        clock, receiver = self._clock, self._clock.receivers.get(role)
        pieces: list[Received] = []
        while receiver is not None and clock.receivers.get(role) is receiver and count > 0:
            held = self._buffered(role, receiver)
            if pieces and receiver.lost:
                break
            usual = math.ceil(_WALL_PIECE_S * clock.present.rate_hz(role))
            size = min(count, usual, held, _LONGEST_PIECE)
            early_s = clock.arrival_s(role, receiver.tick + size) - clock.now_s
            if early_s <= 0:
                pieces.append(self._deliver(role, receiver, size))
                count -= len(pieces[-1].samples)
            left_s = deadline - time.monotonic()
            if left_s <= 0 or not count:
                break
            self.lock.wait(max(min(early_s, left_s), 0))
        if not pieces:
            return Received(NO_SAMPLES, self._clock.now(role))
        return replace(pieces[0], samples=np.concatenate([piece.samples for piece in pieces]))

    def _buffered(self, role: Role, receiver: Listener) -> int:
        """How many samples a receiver can take before its next gap, which it skips when there."""
        room, now = self._controls(role).rx_buffer_samples, self._clock.now(role)
        if receiver.gap is not None and receiver.tick >= receiver.gap.start:
            self.lose(role, receiver.gap.stop - receiver.tick)
            receiver.gap = None
        if now - receiver.tick > RECEIVE_BUFFER:  # further back than the air remembers
            self.lose(role, now - receiver.tick)
            receiver.gap = None
        if receiver.gap is None and now - receiver.tick > room:
            receiver.gap = range(receiver.tick + room, now)
        return max(room // 2, 1) if receiver.gap is None else receiver.gap.start - receiver.tick

    def _deliver(self, role: Role, receiver: Listener, count: int) -> Received:
        clock, start, lost = self._clock, receiver.tick, receiver.lost
        rate_hz = clock.present.rate_hz(role)
        state, end_s = clock.state_at(role, start)
        heard, until_s = state.describe(role, start)
        if min(end_s, until_s) < math.inf:
            count = min(count, max(1, clock.present.tick(role, min(end_s, until_s)) - start))
        # A much faster transmitter has that many more samples to work through.
        fastest_hz = max(map(state.rate_hz, ROLES[: ROLES.index(role) + 1]))
        count = min(count, math.ceil(8 * _LONGEST_PIECE * rate_hz / fastest_hz))
        flaws = getattr(state.settings, role)
        if flaws.lose_every:
            count = min(count, max(1, flaws.lose_every - receiver.run))

        with self._unlocked() if clock.by_the_wall else contextlib.nullcontext():
            samples = state.receive(role, start, count)
        self._histories[role].append(start, samples, heard)
        received = Received(samples, start, lost)
        receiver.tick, receiver.run = receiver.tick + count, receiver.run + count
        receiver.lost -= lost
        clock.reach(receiver.tick / rate_hz)
        if flaws.lose_every and receiver.run >= flaws.lose_every:
            self.lose(role, flaws.lose_samples)
        if state.settings.real_time:
            unheard = clock.burst(role) and clock.listener_s(role) is None
            earliest = time.monotonic() - (count / rate_hz if unheard else _HEAD_START_S)
            receiver.due = max(receiver.due, earliest) + count / rate_hz
        clock.touch(role)
        clock.forget()
        return received

    def describe_received(
        self, samples: Samples, count: int, expected: int | None
    ) -> dict[str, Any]:
        history = self._histories["destination"]
        start = history.find(samples, expected)
        if start is None:
            return {"spans": [(0, 0, {}, 0)], "next": None}
        spans = [
            (place - start, tick, heard.scene.model_dump(mode="json"), heard.relay_lag)
            for place, tick, _, heard in history.records(start, count)
        ]
        return {"spans": spans, "next": start + count}

    # Sending.

    def send(
        self, samples: Samples, role: Role, at: int | None, last: bool, timeout_s: float, owner: int
    ) -> Sending:
        _require_finite(samples)
        queue = self._waveform(role)
        if not isinstance(queue, Queue):
            queue = Queue()
            self._play(role, queue, owner)
        room = self._controls(role).tx_queue_samples
        streaming = role == "relay" and at is not None and role in self._clock.receivers
        if streaming and at is not None and not self._clock.by_the_wall:
            # A relay's delay is spent in its queue.
            room += min(max(at - self._clock.receivers[role].tick, 0), RECEIVE_BUFFER)
        only_ends = last and len(samples) <= 1  # which no idle receiver may hold up
        if not only_ends and not self._await_room(role, queue, room, timeout_s):
            return Sending(taken=False)
        if self._waveform(role) is not queue:
            return Sending(taken=True)
        earliest = max(self._clock.now(role), queue.end)
        underflow = queue.in_burst and earliest > queue.end and len(samples) > 0
        if at is not None and at < earliest:
            queue.in_burst = False
            return Sending(taken=True, late=True)
        start = earliest if at is None else at
        if len(samples):
            queue.append(start, samples, self._tags(role, queue, start, samples, streaming))
        queue.in_burst = not last
        return Sending(taken=True, underflow=underflow)

    def _await_room(self, role: Role, queue: Queue, room: int, timeout_s: float) -> bool:
        clock, since = self._clock, time.monotonic()
        while self._waveform(role) is queue:
            clock.touch(role)
            listener_s = clock.listener_s(role)
            played = (
                self._clock.now(role)
                if listener_s is None
                else clock.present.tick(role, listener_s)
            )
            if (excess := queue.backlog(played) - room) < 0:
                break
            if time.monotonic() >= since + timeout_s:
                return False
            rate_hz = clock.present.rate_hz(role)
            self.lock.wait(min(_POLL_S, excess / rate_hz) if clock.by_the_wall else _POLL_S)
            if clock.listener_s(role) is None:
                half = self._controls(role).tx_queue_samples // 2
                clock.flow(role, since, (queue.end - half) / rate_hz)
        return True

    def _tags(
        self, role: Role, queue: Queue, start: int, samples: Samples, timed: bool
    ) -> list[tuple[int, Tag]]:
        if role == "relay":
            began_s = time.thread_time()
            tags = self._tracer.tags(start, samples, timed=timed)
            if (spent_s := time.thread_time() - began_s) > _SEARCH_S:
                self._clock.put_back(spent_s)
            return tags
        if not queue.in_burst:
            queue.burst_start = None
        if queue.burst_start is not None:
            queue.burst_start += start - queue.end
        elif samples.any():  # a driver may pad the start of a burst with zeros
            queue.burst_start = start + int(np.flatnonzero(samples)[0])
        return [] if queue.burst_start is None else [(start, Tag(queue.burst_start))]

    def drain(self, role: Role, timeout_s: float) -> bool:
        def end() -> int:
            return queue.end if isinstance(queue := self._waveform(role), Queue) else 0

        return self._pass_time(role, end, timeout_s)

    def send_cyclic(self, samples: Samples, role: Role, at: int | None, owner: int) -> bool:
        _require_finite(samples)
        if not len(samples):
            raise InputError("a cyclic waveform needs at least one sample")
        start = max(self._clock.now(role), at or 0)
        tag = self._tracer.cyclic_tag(start, samples) if role == "relay" else Tag(start)
        self._play(role, Cycle(start, samples, tag), owner)
        return at is None or at == start

    def stop_sending(self, role: Role) -> None:
        self._play(role, None, 0)

    def _play(self, role: Role, waveform: Waveform | None, owner: int) -> None:
        self._senders[role] = owner
        self._clock.change(waveforms={**self._clock.present.waveforms, role: waveform})

    def _pass_time(self, role: Role, until: Callable[[], int], timeout_s: float) -> bool:
        since = time.monotonic()
        while (left := until() - self._clock.now(role)) > 0:
            if time.monotonic() >= since + timeout_s:
                return False
            rate_hz = self._clock.present.rate_hz(role)
            self.lock.wait(min(_POLL_S, max(left / rate_hz, 1e-3)))
            self._clock.flow(role, since, until() / rate_hz)
        return True

    @contextlib.contextmanager
    def _unlocked(self) -> Iterator[None]:
        """Real radios do not wait for each other, and a past stretch of the air cannot change."""
        self.lock.release()
        try:
            yield
        finally:
            self.lock.acquire()

    def _controls(self, role: Role) -> Controls:
        return self._clock.present.controls[role]

    def _waveform(self, role: Role) -> Waveform | None:
        return self._clock.present.waveforms[role]


def _require_finite(samples: Samples) -> None:
    if not np.isfinite(samples).all():
        raise InputError("the samples to send include NaN or infinity")
