"""Recordings that users bring, over REST."""

import gzip
import io
import json
import tarfile
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from testbed import phy, recordings
from testbed.analysis import LinkFile
from testbed.errors import TestbedError
from testbed.protocol.api import ServiceLimits
from testbed.service.http import uploads
from tests.recordings import other_tools
from tests.service.rig import PATIENCE_S, until


@pytest.fixture(scope="module")
def raw(tmp_path_factory):
    """Another tool's 16-bit recording of three packets, and their link file."""
    folder, link = tmp_path_factory.mktemp("raw"), phy.Link()
    sent = phy.transmit(link, packets=3, seed=5)
    samples = np.pad(sent.source + sent.relay, 500)
    samples += np.random.default_rng(0).normal(0, 0.02, (len(samples), 2)).view(complex).ravel()
    (folder / "über all.sc16").write_bytes(recordings.encode(0.1 * samples, "ci16_le"))
    LinkFile(link=link, seed=5, packets=3).save(folder / "link.toml")
    return folder / "über all.sc16", folder / "link.toml"


def contents(rig):
    return {p for p in rig.data.parent.rglob("*") if p.name != ".incoming"}


def test_a_raw_file_with_its_link(bench, raw, tmp_path):
    sent = bench.client.upload(raw[0], link=raw[1], datatype="ci16_le", label="mine")
    capture = bench.client.wait(sent.id)
    assert (capture.state, capture.origin, capture.label) == ("done", "upload", "mine")
    assert (capture.result.packets_found, capture.result.bit_errors) == (3, 0)
    assert bench.client.replay(capture.id, "ignore").result.packets_found == 3
    assert bench.client.download(capture.id, tmp_path).read_bytes() == raw[0].read_bytes()


def test_other_tools_files(bench, raw, tmp_path):
    def upload(contents, **options):
        for name, content in contents.items():
            (tmp_path / name).write_bytes(content)
        paths = [tmp_path / name for name in contents]
        result = bench.client.wait(bench.client.upload(*paths, link=raw[1], **options).id).result
        assert (result.packets_found, result.bit_errors) == (3, 0)

    data = raw[0].read_bytes()
    counts = np.frombuffer(data, "<i2").reshape(-1, 2)
    upload({"a.dat": data, "a.dat.hdr": other_tools.meta_sink_header(len(data))})
    upload({"b.csv.gz": gzip.compress(other_tools.bladerf_csv(counts))})
    upload({"c.sc16": np.c_[0 * counts, counts].tobytes()}, channels=2, channel=1)
    listing = {"collection": {"core:streams": [{"name": "d"}, {"name": "e"}]}}
    meta = json.dumps({"global": {"core:datatype": "ci16_le"}}).encode()
    pairs = {"d.sigmf-meta": meta, "e.sigmf-meta": meta, "e.sigmf-data": data}
    upload(pairs | {"all.sigmf-collection": json.dumps(listing).encode()}, member="e")
    with pytest.raises(TestbedError, match='Did you mean "2400 MHz"'):
        upload({"f.sc16": data}, frequency_hz=2400)


def test_our_own_recording_as_an_archive_and_as_a_pair(bench, done, tmp_path):
    meta = bench.data / done.recording.path
    for paths in ([bench.client.download(done.id, tmp_path)], [recordings.data_path(meta), meta]):
        capture = bench.client.wait(bench.client.upload(*paths).id)
        assert (capture.result.mse, capture.result.bits) == (done.result.mse, done.result.bits)
    with tarfile.open(bench.client.download(capture.id, tmp_path)) as archive:
        assert archive.extractfile(meta.name).read() == meta.read_bytes()


def test_a_retried_upload_is_kept_once(bench, raw):
    def send(label):
        files = {"files": ("a.bin", raw[0].read_bytes()), "link": ("l.toml", raw[1].read_bytes())}
        fields = {"datatype": "ci16_le", "label": label}
        return bench.http.post(
            "/uploads", files=files, data=fields, headers={"idempotency-key": "upload"}
        )

    first = bench.client.wait(send("one").json()["id"])
    before = contents(bench)
    assert send("one").json()["id"] == first.id
    assert send("two").status_code == 409
    assert contents(bench) == before


def meta_naming(dataset):
    header = {"core:datatype": "cf32_le", "core:version": "1.0.0", "core:dataset": dataset}
    return json.dumps({"global": header, "captures": [], "annotations": []}).encode()


def archive_holding(name, link_to=None):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w") as archive:
        member = tarfile.TarInfo(name)
        if link_to:
            member.type, member.linkname = tarfile.SYMTYPE, link_to
        archive.addfile(member)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("name", "data", "words"),
    [
        ("../../up.cf32", bytes(80), "bare name"),
        ("..", bytes(80), "bare name"),
        ("a.sigmf-meta", meta_naming("../../../testbed.sqlite"), "core:dataset"),
        ("a.sigmf-meta", meta_naming("absent.bin"), "missing"),
        ("a.sigmf-meta", b"[" * 5000, "nest"),
        ("a.sigmf", archive_holding("../../out.sigmf-meta"), "outside the archive"),
        ("a.sigmf", archive_holding("a.sigmf-data", "../../../testbed.sqlite"), "a link"),
        ("a.cf32", b"", "empty"),
        ("a.bin", bytes(800), "the field `datatype`"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_upload_is_told_why_and_leaves_nothing(bench, done, name, data, words):
    before = contents(bench)
    response = bench.http.post("/uploads", files={"files": (name, data)})
    assert response.status_code == 422
    assert words in response.json()["detail"]
    assert ".incoming" not in response.text
    assert contents(bench) == before


def test_the_size_limit_holds_with_or_without_a_length(start_rig):
    rig = start_rig(limits=ServiceLimits(upload_bytes=10_000))
    request = rig.http.build_request("POST", "/uploads", files={"files": ("a", bytes(20_000))})
    kind, body = {"content-type": request.headers["content-type"]}, request.read()
    for content in (body, iter([body])):
        assert rig.http.post("/uploads", content=content, headers=kind).status_code == 413
    cut = rig.http.post("/uploads", content=body[:5000], headers=kind)
    assert "cut short" in cut.json()["detail"]
    assert list(rig.client.captures()) == []


def test_a_slip_in_a_link_file_is_refused_only_until_it_is_stored(bench, raw, tmp_path):
    slip = tmp_path / "link.toml"
    slip.write_text("frequency_hz = 2400\nsample_rate_hz = '1'\n" + raw[1].read_text())
    with pytest.raises(TestbedError, match='Did you mean "2400 MHz"'):
        bench.client.upload(raw[0], link=slip)
    capture = bench.client.wait(bench.client.upload(raw[0], link=raw[1]).id)
    slip.replace(bench.data / capture.id / "link" / "link.toml")  # as an earlier version took it
    assert bench.client.replay(capture.id).result.packets_found == 3


def test_uploads_that_are_slow_to_open_hold_up_no_capture(bench, monkeypatch):
    opened, count = threading.Event(), 33  # more than asyncio's own threads, on any machine

    def slowly(*arguments):
        assert opened.wait(PATIENCE_S)
        raise TestbedError("unreadable")

    monkeypatch.setattr(uploads, "_examine", slowly)
    with ThreadPoolExecutor(count) as senders:
        try:
            for _ in range(count):
                senders.submit(bench.http.post, "/uploads", files={"files": ("a.mat", b"MATLAB")})
            until(lambda: len(list(bench.data.glob(".incoming/*/files/a.mat"))) == count)
            assert bench.client.capture(packets=1).state == "done"
        finally:
            opened.set()
