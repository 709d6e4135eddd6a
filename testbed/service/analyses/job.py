"""One analysis at work. It reads from disk on a thread, so a slow receiver only ever lags."""

import asyncio
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from testbed import recordings
from testbed._pace import Pace
from testbed.errors import TestbedError
from testbed.phy.receivers.registry import Receiver
from testbed.protocol.api import Analysis
from testbed.protocol.results import LiveView, PacketRows, Result
from testbed.service.analyses._remote import open_analyser
from testbed.service.analyses.packet_log import LogRows, RowLog
from testbed.service.ingest.intake import Intake
from testbed.service.waiting import settle

if TYPE_CHECKING:
    from testbed.analysis import Analyser

_READ_SAMPLES = 1 << 17
_REFRESH_S = 0.1
_WATCHED_S = 5.0


class JobCancelledError(Exception):
    """Raised on the job's thread, to unwind it."""


class AnalysisJob:
    """`follow` and `replay` run on its thread. Any thread may read its progress."""

    def __init__(self, analysis: Analysis, log_rows: LogRows) -> None:
        loop = asyncio.get_running_loop()
        self.analysis = analysis
        self.outcome: asyncio.Future[str | None] = loop.create_future()
        """Done once its end is in the database: None, or why there is no result."""
        self.cancelled: asyncio.Future[None] = loop.create_future()
        self.samples = 0
        self.pace = Pace()
        self.sample_rate_hz: float | None = None
        self.result: Result | None = None
        self.rows = RowLog(log_rows)
        self._view: LiveView | None = None
        self._log_rows = log_rows
        self._refresh_at = 0.0
        self._refreshed_samples = 0
        self._watched_at = -_WATCHED_S
        self._intake: Intake | None = None

    def cancel(self) -> None:
        settle(self.cancelled, None)
        if self._intake is not None:
            self._intake.grew.set()

    def view(self) -> LiveView:
        """The latest curves. They are worked out only while somebody asks for them."""
        self._watched_at = time.monotonic()
        return self._view or LiveView()

    def check(self) -> None:
        if self.cancelled.done():
            raise JobCancelledError

    def follow(self, intake: Intake, receiver: Receiver) -> tuple[Result, LiveView] | None:
        """Analyse a recording as it grows. None if it was written again from its start."""
        self._intake, self.sample_rate_hz = intake, intake.metadata.sample_rate_hz
        with (
            self._running(intake.metadata, receiver) as analyser,
            recordings.data_path(intake.path).open("rb", buffering=0) as file,
        ):
            drained, sample_bytes = False, recordings.sample_bytes(intake.metadata.datatype)
            while True:
                self.check()
                intake.grew.clear()
                # In this order: the length is final after either, and gaps precede their samples.
                sealed, received = intake.sealed, intake.finished is not None
                length, metadata = intake.length, intake.metadata
                if intake.rewritten:
                    return None
                if length > self.samples:
                    size = min(length - self.samples, _READ_SAMPLES) * sample_bytes
                    if len(data := file.read(size)) < size:
                        if intake.rewritten:
                            return None
                        raise OSError(f"{file.name} has been cut short")
                    samples = recordings.decode(data, metadata.datatype)
                    analyser.update(metadata)
                    self._take(analyser, analyser.feed(samples), len(samples))
                elif sealed:
                    break
                elif received and not drained:  # while the radios stop and the file is synced
                    analyser.update(metadata)
                    analyser.drain()
                    drained = True
                elif not intake.grew.wait(_REFRESH_S):
                    self._refresh(analyser)
            if not self.samples:
                raise JobCancelledError
            if intake.unclosed:
                raise TestbedError(intake.unclosed)
            recording = recordings.open_recording(intake.path, verify=False)
            return self._finish(analyser, recording.metadata, recording.warnings)

    def replay(self, path: Path, receiver: Receiver, **options: Any) -> tuple[Result, LiveView]:
        """Analyse a recording that has ended, as `testbed replay` does."""
        from testbed.analysis.replaying import open_for_replay

        recording, metadata = open_for_replay(path, **options)
        self.sample_rate_hz = metadata.sample_rate_hz
        with self._running(metadata, receiver) as analyser:
            for samples in recording.blocks(_READ_SAMPLES):
                self.check()
                self._take(analyser, analyser.feed(samples), len(samples))
            return self._finish(analyser, metadata, recording.warnings)

    @contextmanager
    def _running(self, metadata: recordings.Metadata, receiver: Receiver) -> Iterator["Analyser"]:
        self.samples = self._refreshed_samples = 0
        self.pace = Pace()
        self.rows, self._refresh_at = RowLog(self._log_rows), time.monotonic() + _REFRESH_S
        try:
            tones = self.analysis.cancel_tones
            with open_analyser(metadata, receiver, self.check, cancel_tones=tones) as analyser:
                yield analyser
        finally:
            self.rows.close()

    def _take(self, analyser: "Analyser", rows: PacketRows, samples: int) -> None:
        self.rows.unlogged.extend(rows)
        self.samples += samples
        self.pace.advance(self.samples)
        self._refresh(analyser)

    def _refresh(self, analyser: "Analyser") -> None:
        """Publish the figures so far, but spend at most a twentieth of the time on that."""
        started = time.monotonic()
        wants_view = started - self._watched_at < _WATCHED_S
        stale = self.samples != self._refreshed_samples or (wants_view and self._view is None)
        if started < self._refresh_at or not stale:
            return
        self._refreshed_samples, self.result = self.samples, analyser.result()
        self._view = analyser.view() if wants_view else None
        self.rows.send()
        now = time.monotonic()
        pause_s = min(max(_REFRESH_S, 20 * (now - started)), 1.0)
        self._refresh_at = now + (pause_s if self.result.packets_found else _REFRESH_S)

    def _finish(
        self, analyser: "Analyser", metadata: recordings.Metadata, warnings: list[str]
    ) -> tuple[Result, LiveView]:
        analyser.update(metadata)
        self.rows.unlogged.extend(analyser.finish())
        result = analyser.result()
        result.notes += warnings
        return result, analyser.view()
