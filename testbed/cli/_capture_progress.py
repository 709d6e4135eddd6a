"""A running capture, as its user is told of it."""

import sys
from typing import TYPE_CHECKING

from testbed._pace import LONG_S, roughly
from testbed.cli._waiting import Update

if TYPE_CHECKING:
    from testbed.protocol.api import Capture, Progress

_LARGE_BYTES = 1e9


class CaptureProgress:
    """Call it with each state of one capture."""

    def __init__(self, update: Update) -> None:
        self._update = update
        self._told: set[str | None] = {None}
        self._first = True

    def __call__(self, capture: "Capture") -> None:
        if (now := capture.progress) is None:
            return
        self._update(now.samples_analysed, now.samples_expected or 0, _in_words(now))
        # A log's lines are far apart, so it is told at once why nothing happens.
        passing = self._first and "ahead" in (now.note or "")
        self._first = False
        for news in (_forecast(capture, now), None if passing or sys.stderr.isatty() else now.note):
            if news not in self._told:
                self._told.add(news)
                print(f"{capture.id}: {news}", file=sys.stderr)


def _forecast(capture: "Capture", progress: "Progress") -> str | None:
    """What a long or large capture needs, as soon as it has a plan."""
    from testbed.protocol.agent_plan import DATATYPE_BYTES, CapturePlan

    if capture.settings is None:
        return None
    plan = CapturePlan.model_validate(capture.settings)
    sample_bytes = DATATYPE_BYTES[plan.datatype]
    if capture.request.continuous:
        return f"this will write {60 * plan.sample_rate_hz * sample_bytes / 1e9:.2g} GB a minute"
    samples = progress.samples_expected or 0
    seconds, size = samples / plan.sample_rate_hz, samples * sample_bytes
    if seconds < LONG_S and size < _LARGE_BYTES:
        return None
    return f"this will write {size / 1e9:.1f} GB, in {roughly(seconds)} on the air"


def _in_words(progress: "Progress") -> str:
    words: list[str] = [progress.note or progress.stage]
    if (result := progress.result) is not None and result.ber is not None:
        words.append(f"{result.packets_found} packets, BER {result.ber:.2e}")
    if progress.lag_s >= 0.5:
        words.append(f"analysis {progress.lag_s:.1f} s behind")
    return ", ".join(words)
