"""Made-up captures, for the bookkeeping and the reports that need no radio."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from testbed.campaigns.points import dry_run
from testbed.campaigns.progress import Progress
from testbed.errors import InputError
from testbed.protocol.api import Check
from testbed.protocol.campaigns import Campaign, Entry, Plan, Point, Record
from testbed.protocol.results import Errors, Measurements, Result

BITS = 1760
START = datetime(2025, 1, 1, tzinfo=UTC)


class Bench:
    """Its gains run from -60 to 0 dB, and stand at -30."""

    @staticmethod
    def check(request):
        settings = {
            "frequency_hz": 2.41e9,
            "offset_hz": 60e6,
            "sample_rate_hz": 1e6,
            "relay_mode": "stream",
            "packets": 100,
            "source_gain_db": -30,
            "relay_gain_db": -30,
            "relay_rx_gain_db": 30,
            "destination_gain_db": 30,
        } | request.model_dump(exclude_none=True)
        if not -60 <= settings["source_gain_db"] <= 0:
            raise InputError("source: the gain is out of range")
        samples = settings["packets"] * request.link.resolve().packet_samples
        return Check(
            settings=settings | {"receivers": None},
            simulated=True,
            samples=samples,
            seconds=samples / 1e6,
            disk_bytes=8 * samples,
        )

    @staticmethod
    def result(errors, receiver="joint", missed=0, snr_db=20.0, **fields):
        errors = np.asarray(errors, dtype=int)
        mse = 10 ** (-snr_db / 10)
        return Result(
            receiver=receiver,
            simulated=True,
            packets_sent=len(errors) + missed,
            packets_found=len(errors),
            packets_missed=missed,
            packets_with_errors=np.count_nonzero(errors),
            bits=len(errors) * BITS,
            bit_errors=errors.sum(),
            bit_errors_squared=errors @ errors,
            bit_errors_worst=errors.max(initial=0),
            ber=errors.mean() / BITS if len(errors) else None,
            mse=Errors(h=2 * mse),
            hcrlb=Errors(h=mse),
            mse_reference="truth",
            measured=Measurements(snr_db=snr_db, cfo_hz=1e3, phase_noise=1e-4),
            **fields,
        )

    def progress(self, plan, forgiven=0):
        checked = dry_run(plan, self.check, 1 << 50)
        usable = [point for point in checked.points if point.request]
        points = [Point(index=n, values=p.values, request=p.request) for n, p in enumerate(usable)]
        return Progress(plan, points, forgiven)

    def run(self, capture, **plan):
        """`capture(request)` gives a list of results, or a reason why the capture is spoilt."""
        plan = Plan(**{"seed": 1} | plan)
        progress, entries = self.progress(plan), []
        while (request := progress.next_request()) is not None:
            outcome, number = capture(request), len(entries)
            spoilt = isinstance(outcome, str)
            entry = Entry(
                number=number,
                point=int(request.label.split()[-1]),
                capture_id=f"capture-{number}",
                outcome="spoilt" if spoilt else "counted",
                reason=outcome if spoilt else None,
                started_at=START + timedelta(seconds=10 * number),
                results={} if spoilt else {result.receiver: result for result in outcome},
            )
            entries.append(entry)
            progress.add([entry])
        campaign = Campaign(
            id="c",
            state="done",
            plan=plan,
            simulated=True,
            created_at=START,
            points_total=len(progress.points),
        )
        return Record(campaign=progress.summary(campaign), entries=entries)


@pytest.fixture(scope="session")
def fake():
    return Bench()
