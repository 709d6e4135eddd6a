"""Bulk replay: many recordings through one receiver, on Dask."""

import pickle
import tempfile
import warnings
from collections.abc import Container, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from testbed import analysis
from testbed.campaigns import _file_transfer as transfer
from testbed.campaigns.cluster import Cluster, compile_for
from testbed.campaigns.progress import ber_of, tally_of
from testbed.campaigns.tables import Row, result_row
from testbed.client import Client
from testbed.client.campaigns import Campaigns
from testbed.errors import InputError, ReceiverError, TestbedError
from testbed.phy.receivers import registry
from testbed.phy.receivers.registry import AnyReceiver, Receiver
from testbed.protocol.campaigns import Entry
from testbed.protocol.results import Result

__all__ = ["Replay", "find_recordings", "replay_entries", "replay_files", "replay_rows"]

_SIGMF = (".sigmf-meta", ".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
_DOWNLOAD_BYTES = 1 << 30
# Files that workers cannot see pass through memory: so many bytes at once, and so many a recording.
_SENT_BYTES, _MOST_SENT_BYTES = 1 << 28, 1 << 31


@dataclass(frozen=True)
class Replay:
    """One recording's result, or why it has none."""

    path: Path
    result: Result | None = None
    error: str | None = None


@dataclass(frozen=True)
class _ReplayTask:
    path: Path
    receiver: Receiver
    link: Path | None
    datatype: str | None
    files: dict[Path, tuple[int, bytes] | None]
    """The fingerprint of each file that the worker must find."""
    cancel_tones: bool
    contents: dict[Path, bytes] | None = None
    """The files themselves, once a worker has not found them."""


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
    receiver: AnyReceiver,
    cluster: Cluster,
    *,
    link: Path | None = None,
    datatype: str | None = None,
    keep_tones: Container[Path] = (),
) -> Iterator[Replay]:
    """Yield each file's outcome as it comes.

    The receiver's code goes to the workers with each task. A recording goes only if they do not
    have it at the same path. Tones are cancelled, but for the absolute paths in `keep_tones`.
    """
    entry, link = registry.find(receiver, truth=True), link and link.absolute()
    pickle.dumps(entry)  # Dask would hide why a function cannot be sent
    compile_for(cluster, [entry])

    def task(path: Path) -> _ReplayTask:
        files = [*transfer.files_of(path), *([link] if link and link.is_file() else [])]
        fingerprints = {each: transfer.fingerprint(each) for each in files}
        return _ReplayTask(path, entry, link, datatype, fingerprints, path not in keep_tones)

    unseen = []
    for done, replay in cluster.map(_replay, (task(path.absolute()) for path in paths)):
        if replay is None:
            unseen.append(done)
        else:
            yield replay
    yield from _replay_copies(unseen, cluster)


def _replay_copies(tasks: list[_ReplayTask], cluster: Cluster) -> Iterator[Replay]:
    while tasks:
        batch, total = [], 0
        while tasks and total < _SENT_BYTES:
            task = tasks.pop()
            try:
                size = sum(path.stat().st_size for path in task.files)
                if size > _MOST_SENT_BYTES:
                    raise OSError("it is too large to send: share its folder with the workers")
                batch.append(replace(task, contents={p: p.read_bytes() for p in task.files}))
                total += size
            except OSError as error:
                yield Replay(task.path, error=f"{task.path}: {error}")
        warnings.filterwarnings("ignore", "Sending large graph", module="distributed")
        yield from (replay for _, replay in cluster.map(_replay, batch) if replay is not None)


def replay_entries(
    client: Client,
    campaign_id: str,
    entries: Sequence[Entry],
    receiver: AnyReceiver,
    cluster: Cluster,
    *,
    data: Path | None = None,
    scratch: Path | None = None,
) -> Iterator[Replay]:
    """Replay some of a campaign's captures, and log each result with the service at once.

    The recordings are read in place from the service's folder `data`. Without that they are
    downloaded to a temporary folder in `scratch`, about a gigabyte at a time. Tones are cancelled
    or not as they were for the capture's own receivers, so that all get the same samples.
    """
    receiver = registry.find(receiver, truth=True)  # once, in case its file is edited meanwhile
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
            keep_tones = {
                path
                for path, entry in batch.items()
                if not client.get(entry.capture_id).analyses[0].cancel_tones
            }
            for replay in replay_files(batch, receiver, cluster, keep_tones=keep_tones):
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


def _replay(task: _ReplayTask) -> Replay | None:
    """None if this worker cannot see the files."""
    if task.contents is None:
        seen = all(transfer.fingerprint(path) == own for path, own in task.files.items())
        return _analyse(task) if seen else None
    try:
        with transfer.unpacked(task.contents) as root:
            link = task.link and transfer.within(root, task.link)
            done = _analyse(replace(task, path=transfer.within(root, task.path), link=link))
    except OSError as error:
        return Replay(task.path, error=f"{task.path}: a worker cannot store its copy ({error})")
    result = done.result and done.result.model_copy(update={"recording": str(task.path)})
    return Replay(task.path, result, done.error and done.error.replace(str(root), ""))


def _analyse(task: _ReplayTask) -> Replay:
    """One bad file must not cost the rest their results."""
    try:
        done = analysis.replay(
            task.path,
            task.receiver,
            link=task.link,
            datatype=task.datatype,
            cancel_tones=task.cancel_tones,
        )
    except ReceiverError as error:
        return Replay(task.path, error=f"{task.path}: {error}")
    except (TestbedError, OSError) as error:
        return Replay(task.path, error=str(error))
    return Replay(task.path, done.result)
