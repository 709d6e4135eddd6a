"""Schemathesis against the service's own OpenAPI schema."""

import os

import pytest
import schemathesis
from hypothesis import HealthCheck, Phase, given, settings
from schemathesis import GenerationMode
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi.checks import response_schema_conformance

from tests.service.rig import TOKEN

HEADERS = {"Authorization": f"Bearer {TOKEN}"}
EXAMPLES = int(os.environ.get("TESTBED_FUZZ_EXAMPLES", "4"))


@pytest.fixture(scope="module")
def capture_id(bench):
    capture = bench.client.capture(packets=1)
    # With the source away, requests are still held against its limits, but none runs.
    bench.puppets["source"].close()
    return capture.id


@pytest.mark.filterwarnings("ignore:Do not use the `random` module")  # Schemathesis does
@pytest.mark.parametrize("mode", list(GenerationMode), ids=lambda mode: mode.value)
def test_no_request_gets_a_server_error(bench, capture_id, mode):
    url = f"{bench.url}/openapi.json"
    schema = schemathesis.openapi.from_url(url, headers=HEADERS, timeout=120)
    operations = [found.ok() for found in schema.get_all_operations()]
    statuses = set()
    for operation in operations:
        if mode is GenerationMode.NEGATIVE and not [*operation.iter_parameters(), *operation.body]:
            continue

        @settings(
            max_examples=EXAMPLES,
            derandomize=True,
            database=None,
            deadline=None,
            phases=[Phase.generate],
            suppress_health_check=list(HealthCheck),
        )
        @given(operation.as_strategy(generation_mode=mode))
        def fuzz(case):
            given_id = (case.path_parameters or {}).get("capture_id")
            if given_id is not None and len(str(given_id)) % 3 and case.method != "DELETE":
                case.path_parameters["capture_id"] = capture_id  # or all would be "not found"
            response = case.call(headers=HEADERS, timeout=120)
            case.validate_response(response, [not_a_server_error, response_schema_conformance])
            statuses.add(response.status_code)

        fuzz()
    assert len(operations) > 20
    assert statuses >= ({200, 202, 404} if mode is GenerationMode.POSITIVE else {422})
