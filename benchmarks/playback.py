"""`python -m benchmarks.playback FILE agent ...`: an agent whose radio plays a `ci16_le` file.

The destination is the real one from the radio's driver on. The source and the relay only answer
their commands, since on a real bench their work is other machines'.
"""

import sys
import time
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor, wait
from pathlib import Path
from unittest.mock import patch

from testbed import cli, recordings
from testbed.agent import process
from testbed.agent.job import JobContext, Part
from testbed.protocol.agent_plan import Action, CapturePlan
from testbed.radios import Bench, Block, Event, Limits, Role, Samples, Settings
from testbed.radios.supervisor import SupervisedRadio

FLOOD_HZ = 20e6
"""Set to this rate, the radio delivers samples as fast as they are taken."""
_BLOCKS_AHEAD = 16  # a radio never waits for a disk, so the file is read ahead


class Playback:
    """Delivers each block when a radio at the configured rate would have it.

    After each reception it writes to FILE.timing when it began, on the monotonic clock, and the
    longest that a block waited to be taken. A real radio must buffer that much.
    """

    description = "playback"
    integer_samples = True

    def __init__(self, path: Path, limits: Limits) -> None:
        self.limits, self._path = limits, path
        self._began: float | None = None
        self._reader = ThreadPoolExecutor(1)

    def configure(self, settings: Settings) -> Settings:
        self._rate_hz = settings.sample_rate_hz
        return settings

    def now(self) -> None:
        return None

    def start_receiving(self, block_samples: int, at: int | None = None) -> None:
        self._block_samples, self._position = block_samples, 0
        self._ahead = deque(self._read(block * block_samples) for block in range(_BLOCKS_AHEAD))
        wait(self._ahead)
        self._began, self._waited_s = time.monotonic(), 0.0

    def receive(self) -> Block:
        assert self._began is not None
        start, self._position = self._position, self._position + self._block_samples
        late_s = time.monotonic() - self._began - self._position / self._rate_hz
        if self._rate_hz != FLOOD_HZ:
            self._waited_s = max(self._waited_s, late_s)
            time.sleep(max(-late_s, 0))
        self._ahead.append(self._read(start + _BLOCKS_AHEAD * self._block_samples))
        return Block(self._ahead.popleft().result())

    def _read(self, start: int) -> Future[Samples]:
        def read() -> Samples:
            with self._path.open("rb") as file:
                file.seek(4 * start)
                return recordings.decode(file.read(4 * self._block_samples), "ci16_le")

        return self._reader.submit(read)

    def stop_receiving(self) -> None:
        if self._began is not None:
            self._path.with_suffix(".timing").write_text(f"{self._began} {self._waited_s}")
        self._began = None

    def transmit_events(self) -> list[Event]:
        return []

    def silence(self) -> None:
        pass

    def close(self) -> None:
        pass


class Idle(Part):
    def __init__(self, context: JobContext, plan: CapturePlan, **_: object) -> None:
        super().__init__(context, plan)

    def start(self, action: Action) -> None:
        self.started(action)


def main() -> None:
    path = Path(sys.argv.pop(1))

    def open_radio(bench: Bench, role: Role, air: None) -> SupervisedRadio:
        node = bench.node(role)
        return SupervisedRadio(lambda: Playback(path, node.profile.limits), node)

    with patch.multiple(process, open_radio=open_radio, Source=Idle, Relay=Idle):
        cli.main()


if __name__ == "__main__":
    main()
