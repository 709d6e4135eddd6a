"""The air's time, and who has to wait for whom. `port` states the rules."""

import math
import time
from dataclasses import dataclass, field, replace
from typing import Any

from testbed.emulation.air.controls import Controls
from testbed.emulation.air.settings import AirSettings
from testbed.emulation.air.state import AirState
from testbed.emulation.air.waveforms import Queue
from testbed.radios import ROLES, Role

RECEIVE_BUFFER = 1 << 22
"""How many samples a receiver may fall behind before it overflows."""
_GREATEST_LEAD = 1 << 19
_STREAMING_LEAD = 1 << 13
_COMMAND_S = 0.5
_FILTER_MARGIN = 512  # how far a receiver's filters reach over both hops


@dataclass
class Listener:
    """One reception, from its start to its stop."""

    owner: int
    tick: int
    due: float = 0.0  # the wall time at which a real radio would have delivered `tick`
    run: int = 0  # samples since the last loss
    lost: int = 0
    wanted: int | None = None  # the tick up to which it has asked for samples
    first: int = 0  # the tick at which its first packet began
    gap: range | None = None  # ticks that found its buffer full, and that it has yet to reach


@dataclass
class Clock:
    """The time reached, and the states that some receiver has yet to pass through."""

    states: list[AirState]
    receivers: dict[Role, Listener] = field(default_factory=dict)
    _active: dict[Role, float] = field(default_factory=dict)
    _expected: dict[Role, float] = field(default_factory=dict)
    _flowed: float = 0.0
    _reached_s: float = 0.0
    _wall_origin: float | None = None  # while time is the wall's, the wall's at time zero

    @classmethod
    def starting(cls, settings: AirSettings) -> "Clock":
        """Time zero, with every radio silent."""
        silent = AirState(0.0, settings, dict.fromkeys(ROLES, Controls()), dict.fromkeys(ROLES))
        return cls([silent], _wall_origin=time.monotonic() if settings.wall_clock else None)

    @property
    def now_s(self) -> float:
        """The time reached."""
        return (
            self._reached_s if self._wall_origin is None else time.monotonic() - self._wall_origin
        )

    @property
    def by_the_wall(self) -> bool:
        """Whether time passes by itself."""
        return self._wall_origin is not None

    def put_back(self, seconds: float) -> None:
        """Leave out time that has just passed unseen, and that no real bench would have spent."""
        if self._wall_origin is not None:
            self._wall_origin += seconds

    @property
    def present(self) -> AirState:
        """The bench as it stands."""
        return self.states[-1]

    def now(self, role: Role) -> int:
        """The time in a radio's ticks."""
        return self.present.tick(role, self.now_s)

    def change(self, **parts: Any) -> None:
        """Start a new state. A radio whose rate changes loses its waveform and its place."""
        old, self._reached_s = self.present, self.now_s
        new = replace(old, start_s=self._reached_s, **parts)
        if new.settings.wall_clock != self.by_the_wall:
            self._wall_origin = None if self.by_the_wall else time.monotonic() - new.start_s
        moved = [role for role in ROLES if new.rate_hz(role) != old.rate_hz(role)]
        if moved:
            new = replace(new, waveforms={**new.waveforms, **dict.fromkeys(moved)})
        if old.start_s == new.start_s:
            self.states.pop()
        self.states.append(new)
        for role in self.receivers.keys() & moved:
            self.receivers[role].tick = self.now(role)
        self.forget()

    def state_at(self, role: Role, tick: int) -> tuple[AirState, float]:
        """The state that holds a receiver's tick, and the time at which it ends."""
        end_s = math.inf
        for state in reversed(self.states[1:]):
            if self.present.tick(role, state.start_s) <= tick:
                return state, end_s
            end_s = state.start_s
        return self.states[0], end_s

    def touch(self, role: Role) -> None:
        """Note that a radio is sending or receiving, and so is worth waiting for."""
        self._active[role] = time.monotonic()
        self._expected.pop(role, None)

    def expect_command(self, role: Role) -> None:
        """A radio has read its clock. Idle time must not run past the start that it now picks."""
        self._expected[role] = time.monotonic() + _COMMAND_S

    def horizon_s(self, role: Role) -> float:
        """How far `role` may go before it must wait for another radio."""
        limit_s = math.inf
        for other in ROLES[: ROLES.index(role)]:
            if self._is_active(other):
                limit_s = min(limit_s, self._decided_s(other))
        if role == "relay" and (listener_s := self.listener_s(role)) is not None:
            limit_s = min(limit_s, self._relay_limit_s(listener_s))
        return limit_s

    def _relay_limit_s(self, listener_s: float) -> float:
        """What a streaming relay hears beyond the end of a capture is work for nothing."""
        rate_hz, wanted = self.present.rate_hz("relay"), self.receivers["destination"].wanted
        if wanted is None or not self.burst("relay"):
            return listener_s + _GREATEST_LEAD / rate_hz
        wanted_s = wanted / self.present.rate_hz("destination")
        # The destination waits for the source too, which gets only a queue's length past the relay.
        if min(self._decided_s("source"), self._decided_s("relay")) > wanted_s:
            return 0.0
        return wanted_s + _STREAMING_LEAD / rate_hz

    def listener_s(self, role: Role) -> float | None:
        """The time of the slowest receiver downstream, if there is one."""
        after = ROLES[ROLES.index(role) + 1 :]
        times = [self._place_s(r) for r in after if r in self.receivers and self._is_active(r)]
        return min(times, default=None)

    def reach(self, time_s: float) -> None:
        """Move on to `time_s`, unless another radio already has."""
        self._reached_s = max(self._reached_s, time_s)

    def arrival_s(self, role: Role, tick: int) -> float:
        """When the samples before `tick` have all reached a receiver's host."""
        controls = self.present.controls[role]
        packet_end = tick + (self.receivers[role].first - tick) % controls.rx_packet_samples
        return packet_end / self.present.rate_hz(role) + controls.latency_s

    def flow(self, role: Role, since: float, until_s: float) -> None:
        """Follow the wall for a radio that has been waiting `since` then, up to `until_s`."""
        wall = time.monotonic()
        passed_s, self._flowed = wall - max(since, self._flowed), wall
        self._expected.pop(role, None)
        if any(wall < until for until in self._expected.values()):
            return
        if not self.present.settings.real_time:
            passed_s = math.inf
        sending = [r for r in ROLES if r != role and self._is_active(r) and self.burst(r)]
        limits = [self._decided_s(r) for r in sending]
        if (listener_s := self.listener_s("source")) is not None:
            limits.append(listener_s + _GREATEST_LEAD / self.present.rate_hz(role))
        self.reach(min(self.now_s + passed_s, until_s, *limits))
        self.forget()

    def forget(self) -> None:
        """Drop the states and queued samples that every receiver has passed."""
        oldest_s = self.now_s
        for role in self.receivers:
            buffered_s = self.now_s - RECEIVE_BUFFER / self.present.rate_hz(role)
            oldest_s = min(oldest_s, max(self._place_s(role), buffered_s))
        while len(self.states) > 1 and self.states[1].start_s <= oldest_s:
            del self.states[0]
        for role in ROLES:
            if isinstance(queue := self.present.waveforms[role], Queue):
                queue.forget(self.present.tick(role, oldest_s) - _FILTER_MARGIN)

    def _decided_s(self, role: Role) -> float:
        """The time up to which what a radio sends can no longer change."""
        if self.present.controls[role].loopback or role == "destination":
            return math.inf
        ticks = [queue.end] if (queue := self.burst(role)) else []
        if role == "relay" and role in self.receivers:
            ticks.append(self.receivers[role].tick)
        return (max(ticks, default=math.inf) - _FILTER_MARGIN) / self.present.rate_hz(role)

    def burst(self, role: Role) -> Queue | None:
        """The radio's queue, if it is in mid-burst."""
        waveform = self.present.waveforms[role]
        return waveform if isinstance(waveform, Queue) and waveform.in_burst else None

    def _place_s(self, role: Role) -> float:
        return self.receivers[role].tick / self.present.rate_hz(role)

    def _is_active(self, role: Role) -> bool:
        idle_s = time.monotonic() - self._active.get(role, -math.inf)
        return not self.by_the_wall and idle_s < self.present.settings.patience_s
