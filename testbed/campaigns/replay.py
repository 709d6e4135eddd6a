"""Bulk replay: many recordings through one receiver, on Dask."""

import tempfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from testbed import analysis
from testbed.campaigns.cluster import Cluster
from testbed.campaigns.progress import ber_of, tally_of
from testbed.campaigns.tables import Row, result_row
from testbed.client import Client
from testbed.client.campaigns import Campaigns
from testbed.errors import InputError, TestbedError
from testbed.protocol.campaigns import Entry
from testbed.protocol.results import Result

__all__ = ["Replay", "find_recordings", "replay_entries", "replay_files", "replay_rows"]

_SIGMF = (".sigmf-meta", ".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
_DOWNLOAD_BYTES = 1 << 30


@dataclass(frozen=True)
class Replay:
    """One recording's result, or why it has none."""

    path: Path
    result: Result | None = None
    error: str | None = None


@dataclass(frozen=True)
class _ReplayTask:
    path: Path
    receiver: str
    link: Path | None
    datatype: str | None


def find_recordings(folder: Path, pattern: str | None = None) -> list[Path]:
    """The SigMF recordings at any depth in `folder`, or else the files that match `pattern`."""
    if pattern is not None and (not pattern or Path(pattern).is_absolute()):
        raise InputError(f"the pattern is {pattern!r}, but must match names, such as '*.cf32'")
    found = [
        path
        for path in sorted(folder.rglob(pattern or "*"))
        if path.is_file() and (pattern or path.name.endswith(_SIGMF))
        if not any(part.startswith(".") for part in path.relative_to(folder).parts)
    ]
    # The two files of a pair are one recording.
    pairs = {path.with_suffix(".sigmf-data") for path in found if path.suffix == ".sigmf-meta"}
    if not found:
        wanted = f"file like {pattern}" if pattern else "SigMF recording (for others, give --glob)"
        raise InputError(f"{folder} holds no {wanted}")
    return [path for path in found if path not in pairs]


def replay_files(
    paths: Iterable[Path],
    receiver: str,
    cluster: Cluster,
    *,
    link: Path | None = None,
    datatype: str | None = None,
) -> Iterator[Replay]:
    """Yield each file's outcome as it comes. The workers must see the files at the same paths."""
    link = link and link.absolute()
    tasks = (_ReplayTask(path.absolute(), receiver, link, datatype) for path in paths)
    for _, replay in cluster.map(_replay, tasks):
        yield replay


def replay_entries(
    client: Client,
    campaign_id: str,
    entries: Sequence[Entry],
    receiver: str,
    cluster: Cluster,
    *,
    data: Path | None = None,
    scratch: Path | None = None,
) -> Iterator[Replay]:
    """Replay some of a campaign's captures, and log each result with the service at once.

    The recordings are read in place from the service's folder `data`. Without that they are
    downloaded to a temporary folder in `scratch`, about a gigabyte at a time.
    """
    waiting = list(reversed(entries))
    while waiting:
        with tempfile.TemporaryDirectory(prefix="testbed-replay-", dir=scratch) as downloads:
            batch: dict[Path, Entry] = {}
            size = 0
            while waiting and size < _DOWNLOAD_BYTES:
                entry = waiting.pop()
                if data is not None:
                    batch[(data / (entry.recording or "")).absolute()] = entry
                    continue
                path = Path(downloads, f"{entry.number}.sigmf").absolute()
                try:
                    client.download(entry.capture_id, path)
                except TestbedError as error:
                    yield Replay(path, error=str(error))
                    continue
                batch[path], size = entry, size + path.stat().st_size
            for replay in replay_files(batch, receiver, cluster):
                entry = batch[replay.path]
                if replay.result is not None:
                    Campaigns(client).log_result(campaign_id, entry.capture_id, replay.result)
                yield replay


def replay_rows(replays: Iterable[Replay], folder: Path) -> list[Row]:
    """A row for each of a folder's recordings, in the order of their names."""
    rows = []
    for replay in sorted(replays, key=lambda replay: replay.path):
        row: Row = {"recording": str(replay.path.relative_to(folder.absolute()))}
        if replay.result is not None:
            row |= result_row(replay.result)
            row |= ber_of([tally_of(replay.result)]).model_dump(include={"ber_low", "ber_high"})
        rows.append(row | {"error": replay.error})
    return rows


def _replay(task: _ReplayTask) -> Replay:
    """One bad file must not cost the rest their results."""
    try:
        done = analysis.replay(task.path, task.receiver, link=task.link, datatype=task.datatype)
    except (TestbedError, OSError) as error:
        return Replay(task.path, error=str(error))
    return Replay(task.path, done.result)
