"""A user's receiver that fails during a live campaign."""

import pytest

from testbed.bench.local import LocalTestbed
from testbed.campaigns.report import write_report
from testbed.client.campaigns import Campaigns


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_it_costs_no_capture_and_the_report_says_why(tmp_path):
    (tmp_path / "mine.py").write_text("def receive(packet, link):\n    return packet.nothing\n")
    plan = {
        "receivers": ["mine", "joint"],
        "capture": {"packets": 4},
        "stop": {"min_captures": 2, "ber_below": 0.9},
    }
    served = ["--receiver", f"mine={tmp_path / 'mine.py'}:receive"]
    with LocalTestbed(tmp_path / "data", service_arguments=served) as testbed:
        campaigns = Campaigns(testbed.client)
        *_, ended = campaigns.watch(campaigns.launch(plan).id)
        record = campaigns.record(ended.id)
    assert (ended.state, ended.captures, ended.spoilt) == ("done", 2, 0)
    assert (ended.points[0].ended, ended.points[0].failed_analyses) == ("ber_below", {"mine": 2})
    page = write_report(record, tmp_path / "report", twin_packets=0).read_text("utf-8")
    assert "mine.py, line 2" in page
    assert (tmp_path / "report" / "ber_vs_snr_db.pdf").exists()
