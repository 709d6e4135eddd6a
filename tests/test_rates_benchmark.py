"""The benchmark of rates gives up on a capture early only if it has already failed."""

from types import SimpleNamespace

import pytest

from benchmarks import rates
from testbed.protocol.api import Capture, Progress


class Client:
    """Its capture of 1,000 packets shows these figures in turn, unless it is cancelled."""

    def __init__(self, figures):
        self.figures, self.shown, self.cancelled = figures, 0, False

    def launch(self, **request):
        return SimpleNamespace(id="capture")

    def watch(self, capture_id, interval):
        for self.shown in range(len(self.figures)):  # noqa: B020
            yield SimpleNamespace(capture=self.wait(capture_id))

    def cancel(self, capture_id):
        self.cancelled = True

    def wait(self, capture_id):
        result = rates.Result(**self.figures[self.shown])
        ended = self.shown == len(self.figures) - 1
        state = "done" if ended else "cancelled" if self.cancelled else "running"
        return Capture.model_construct(
            state=state,
            result=result if ended else None,
            progress=Progress(stage="recording", result=result) if state == "running" else None,
        )


@pytest.mark.parametrize(
    ("midway", "last", "fault", "cancelled"),
    [
        ({"packets_missed": 9}, {"packets_found": 991}, None, False),
        ({"packets_missed": 11}, {}, "missed packets", True),
        ({"flags": ["gaps"]}, {}, "gaps", True),
        ({}, {"packets_found": 1000, "flags": ["late"]}, "late", False),
        ({}, {"packets_found": 989}, "989 of 1000 packets", False),
    ],
)
def test_a_capture_is_cut_short_once_it_cannot_hold(midway, last, fault, cancelled):
    client = Client([{}, midway, last])
    assert rates._capture(SimpleNamespace(client=client), rates.CASES[0], 1e6, 1000) == fault
    assert client.cancelled == cancelled
