"""The extension's document says what a recording's metadata really holds."""

import json
import re
from dataclasses import fields
from pathlib import Path

from testbed import phy, recordings
from testbed.phy.channel.truth import Truth
from testbed.recordings import Event, Gap, Metadata

DOCUMENT = (Path(__file__).parents[2] / "docs" / "testbed.sigmf-ext.md").read_text()
TYPES = {int: "uint", bool: "boolean", str: "string", dict: "object", list: "array"}


def documented(title):
    """The keys in one section's table, each with whether it is required, and its type."""
    section = re.search(rf"^#+ [\d.]+ {title}\n(.*?)(?=^#|\Z)", DOCUMENT, re.M | re.S)[1]
    rows = re.findall(r"^\| `(\w+)` \| (true|false) \| (\w+) \|", section, re.M)
    return {key: (required == "true", kind) for key, required, kind in rows}


def written(path, metadata):
    return json.loads(recordings.write(path, [1, 2], metadata).read_text())


def ours(table):
    prefix = "testbed:"
    return {
        k.removeprefix(prefix): TYPES[type(v)] for k, v in table.items() if k.startswith(prefix)
    }


def test_every_key_is_documented_with_its_type(tmp_path):
    full = Metadata(
        link=phy.Link(h_taps=2, g_taps=2),
        payload_seed=1,
        packets_sent=1,
        relay_mode="store",
        gaps=[Gap(sample=1, lost=3, reason="overflow")],
        events=[Event(kind="late", role="relay")],
        partial_reason="stopped",
        simulated=True,
        truth=Truth(),
        capture_id="a",
        request={},
    )
    document = written(tmp_path / "full", full)
    header = document["global"]
    for title, found in (
        ("Global", ours(header)),
        ("Captures", ours(document["captures"][1])),
        ("Annotations", ours(document["annotations"][0])),
        ("The link", {key: TYPES[type(value)] for key, value in header["testbed:link"].items()}),
    ):
        assert {key: kind for key, (_, kind) in documented(title).items()} == found, title
    assert set(documented("The link")) == {field.name for field in fields(phy.Link)}
    core = {"datatype", "sample_rate_hz", "frequency_hz", "started_at", "description", "sha512"}
    assert set(Metadata.model_fields) - set(documented("Global")) == core | {"gaps", "events"}
    assert f"Extension v{header['core:extensions'][0]['version']}\n" in DOCUMENT


def test_the_required_keys_are_enough(tmp_path):
    document = written(tmp_path / "x", Metadata(status="whole"))
    for key, (required, _) in documented("Global").items():
        if not required:
            document["global"].pop(f"testbed:{key}", None)
    (tmp_path / "x.sigmf-meta").write_text(json.dumps(document))
    assert recordings.read(tmp_path / "x").samples.tolist() == [1, 2]


def test_the_example_opens(tmp_path):
    (tmp_path / "x.sigmf-meta").write_text(re.search(r"```json\n(.*?)```", DOCUMENT, re.S)[1])
    metadata = recordings.read_metadata(tmp_path / "x")
    assert metadata.link == phy.Link(constellation="16qam")
    assert metadata.gaps == (Gap(sample=50_000, lost=2040, reason="overflow"),)
    assert metadata.events == (Event(kind="clipping", sample=812, count=3, role="destination"),)
