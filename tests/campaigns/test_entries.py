"""Which rows of the capture index count towards a campaign."""

from contextlib import closing

import pytest

from testbed.protocol.api import CaptureRequest
from testbed.protocol.api_limits import MAX_SEED
from testbed.service.campaigns import store as campaign_store
from testbed.service.storage import queries
from testbed.service.storage.database import Database
from testbed.service.storage.folder import DataFolder


@pytest.mark.parametrize("revived", ["done", "running"])
@pytest.mark.parametrize("page", [1, 10])
def test_a_capture_that_reindex_revives_does_not_count_beside_its_replacement(
    fake, tmp_path, revived, page
):
    rows = [
        ("ours", 0, MAX_SEED, revived),
        ("ours", 1, MAX_SEED, "done"),
        ("ours", 0, MAX_SEED, "done"),
        ("ours", 0, MAX_SEED - 1, "done"),
        ("another", 1, MAX_SEED, "done"),
    ]

    def outcomes(db):
        result = fake.result([1]).model_dump(mode="json")
        for number, (campaign, point, seed, state) in enumerate(rows):
            request = CaptureRequest(label=f"sweep, point {point}", seed=seed)
            queries.add_capture(db, request, id=str(number), campaign_id=campaign, state=state)
            (analysis,) = queries.requested_analyses(db, str(number))
            queries.update_analysis(db, analysis.id, state="done", result=result)
        pages = (campaign_store.entries(db, "ours", start, page) for start in range(0, 4, page))
        return [entry.outcome for each in pages for entry in each.items]

    with closing(Database(DataFolder(tmp_path))) as database:
        assert database.call(outcomes) == ["spoilt", "counted", "counted", "counted"]
