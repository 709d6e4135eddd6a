"""What format 1 wrote must open for ever."""

import shutil
from pathlib import Path

import pytest

from testbed.campaigns.report import read_record
from testbed.campaigns.report.summary import point_rows
from testbed.errors import TestbedError
from testbed.service.campaigns import store as campaign_store
from testbed.service.config import Config
from testbed.service.http.app import create_app

FORMAT_1 = Path(__file__).parent / "format1"


def test_a_campaign_and_a_record_of_format_1_open():
    (stored,) = campaign_store.load_all(FORMAT_1)
    assert (stored.campaign.plan.name, stored.campaign.captures) == ("Stability", 6)
    (row,) = point_rows(read_record(FORMAT_1 / "record.json"), {})
    assert (row["packets_found"], row["mse_reference"]) == (20, "truth")


@pytest.mark.parametrize(
    ("content", "message"), [('{"format": 2}', "newer testbed"), ("{", "cannot be read")]
)
def test_a_newer_or_damaged_campaign_is_refused_untouched(tmp_path, content, message):
    shutil.copytree(FORMAT_1 / "campaigns", tmp_path / "campaigns")
    (path,) = tmp_path.rglob("state.json")
    path.write_text(content)
    before = sorted(tmp_path.rglob("*"))
    with pytest.raises(TestbedError, match=message):
        create_app(Config(data=tmp_path))
    assert (sorted(tmp_path.rglob("*")), path.read_text()) == (before, content)
