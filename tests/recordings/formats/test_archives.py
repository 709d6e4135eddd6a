import io
import tarfile
import zipfile

import pytest
import sigmf
from numpy.testing import assert_array_equal

from testbed import recordings
from testbed.errors import InputError


def pack(path, members):
    if path.suffix == ".zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, data in members.items():
                archive.writestr(name, data)
        return path
    with tarfile.open(path, "w" if path.suffix == ".sigmf" else f"w:{path.suffix[1:]}") as archive:
        for name, data in members.items():
            info = tarfile.TarInfo(name)
            info.size = len(data)
            archive.addfile(info, io.BytesIO(data))
    return path


@pytest.fixture
def members(pair, noise):
    return {"a/a.sigmf-data": bytes(noise()), "a/a.sigmf-meta": pair(b"").read_bytes()}


@pytest.mark.parametrize("suffix", ["", ".gz", ".xz", ".bz2", ".zip"])
def test_archives_are_read_in_place(tmp_path, members, noise, suffix):
    path = pack(tmp_path / f"a.sigmf{suffix}", members | {"a/._a.sigmf-meta": b"\0"})
    before = set(tmp_path.iterdir())
    recording = recordings.read(path)
    assert_array_equal(recording.samples, noise())
    assert_array_equal(recording.read(5, 10), noise()[5:15])
    assert set(tmp_path.iterdir()) == before


def test_archives_pass_both_ways_with_the_sigmf_package(tmp_path, noise):
    meta = recordings.write(tmp_path / "ours", noise(), recordings.Metadata(sample_rate_hz=1e6))
    (tmp_path / "download.sigmf").write_bytes(b"".join(recordings.archive_stream(meta)))
    theirs = sigmf.sigmffile.fromfile(tmp_path / "download.sigmf")
    assert_array_equal(theirs.read_samples(), noise())
    sigmf.sigmffile.fromfile(meta).archive(str(tmp_path / "theirs.sigmf"))
    for name in ("download", "theirs.sigmf"):
        assert_array_equal(recordings.read(tmp_path / name).samples, noise())


def test_the_user_chooses_among_recordings(tmp_path, members, noise):
    more = {"b.sigmf-meta": members["a/a.sigmf-meta"], "b.sigmf-data": bytes(noise(seed=1))}
    path = pack(tmp_path / "two.sigmf", members | more)
    with pytest.raises(InputError, match="--member: a/a, b"):
        recordings.read(path)
    assert_array_equal(recordings.read(path, member="b").samples, noise(seed=1))


@pytest.mark.parametrize("archive", ["a.sigmf", "a.zip"])
@pytest.mark.parametrize("name", ["../up", "/root", "a/../../up", "..\\up"])
def test_a_member_that_points_outside_is_refused(tmp_path, members, archive, name):
    with pytest.raises(InputError, match="outside the archive"):
        recordings.read(pack(tmp_path / archive, members | {name: b"x"}))


@pytest.mark.parametrize("kind", [tarfile.SYMTYPE, tarfile.LNKTYPE, tarfile.FIFOTYPE])
def test_links_are_refused(tmp_path, members, kind):
    path = pack(tmp_path / "a.sigmf", {"a.sigmf-meta": members["a/a.sigmf-meta"]})
    with tarfile.open(path, "a") as archive:
        link = tarfile.TarInfo("a.sigmf-data")
        link.type, link.linkname = kind, str(tmp_path / "x.sigmf-meta")
        archive.addfile(link)
    with pytest.raises(InputError, match="link or a special file"):
        recordings.read(path)


def test_limits(tmp_path, members):
    for name in ("big.sigmf.gz", "big.zip"):
        with pytest.raises(InputError, match="limit of 1,000 bytes"):
            recordings.read(pack(tmp_path / name, members), max_bytes=1000)
    with pytest.raises(InputError, match="1000 members"):
        recordings.read(pack(tmp_path / "many.zip", {str(n): b"" for n in range(1001)}))
    with pytest.raises(InputError, match="header is too long"):
        recordings.read(pack(tmp_path / "long.sigmf.gz", {"x" * 10**6: b""}))


def test_incomplete_archives(tmp_path, members):
    for kept, cause in (("a/a.sigmf-meta", "missing"), ("a/a.sigmf-data", r"no \.sigmf-meta")):
        with pytest.raises(InputError, match=cause):
            recordings.read(pack(tmp_path / "half.sigmf", {kept: members[kept]}))
    path = pack(tmp_path / "cut.sigmf.gz", members)
    path.write_bytes(path.read_bytes()[:9000])
    with pytest.raises(InputError, match="not a readable SigMF archive"):
        recordings.read(path)
