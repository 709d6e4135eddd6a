"""Schemathesis against the service's own OpenAPI schema."""

import os

import pytest
import schemathesis
from hypothesis import HealthCheck, Phase, settings
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi.checks import response_schema_conformance

from tests.service.rig import TOKEN

HEADERS = {"Authorization": f"Bearer {TOKEN}"}
EXAMPLES = int(os.environ.get("TESTBED_FUZZ_EXAMPLES", "6"))


@pytest.fixture(scope="module")
def done(bench):
    return bench.client.capture(packets=1)


@pytest.fixture(scope="module")
def api(bench, done):
    # With the source away, requests are still held against its limits, but none runs.
    bench.puppets["source"].close()
    config = schemathesis.Config.from_dict({"phases": {"coverage": {"enabled": EXAMPLES > 6}}})
    return schemathesis.openapi.from_url(
        f"{bench.url}/openapi.json", config=config, headers=HEADERS
    )


schema = schemathesis.pytest.from_fixture("api")


@schema.parametrize()
@settings(
    max_examples=EXAMPLES,
    derandomize=True,
    database=None,
    deadline=None,
    phases=[Phase.explicit, Phase.generate],
    suppress_health_check=list(HealthCheck),
)
def test_no_request_gets_a_server_error(case, done):
    if "capture_id" in (case.path_parameters or {}) and len(str(case.path_parameters)) % 3:
        case.path_parameters["capture_id"] = done.id  # or nearly all would end at "not found"
    checks = [not_a_server_error, response_schema_conformance]
    case.call_and_validate(headers=HEADERS, checks=checks, timeout=120)
