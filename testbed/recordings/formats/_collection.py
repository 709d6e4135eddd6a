"""SigMF collections, which list recordings that lie beside them."""

from pathlib import Path

from testbed import files
from testbed.errors import InputError
from testbed.recordings.formats._sigmf import DATA, META, is_bare_name, meta_path

COLLECTION = ".sigmf-collection"


def collection_member(path: Path, wanted: str | None) -> Path:
    """The metadata file of the only recording listed, or of the one that is `wanted`."""
    collection = files.parse(files.read_bytes(path), str(path), "json").get("collection")
    streams = collection.get("core:streams") if isinstance(collection, dict) else None
    if not isinstance(streams, list) or not streams:
        raise InputError(f'{path}: lists no recordings in "collection", under "core:streams".')
    names = [_name(stream, path) for stream in streams]
    chosen = [name for name in names if wanted is None or _stem(wanted) == name]
    if len(chosen) != 1:
        listed = ", ".join(names[:20])
        raise InputError(f"{path}: choose one of its recordings with --member: {listed}.")
    meta = meta_path(path.parent / chosen[0])
    if not meta.is_file():
        raise InputError(f"{path}: its recording {meta.name} is missing. Keep them side by side.")
    return meta


def _name(stream: object, path: Path) -> str:
    match stream:
        # SigMF 1.0 wrote a stream as [name, hash].
        case {"name": str(name)} | [str(name), *_] if is_bare_name(_stem(name)):
            return _stem(name)
    raise InputError(f"{path}: {str(stream)[:80]} does not name a recording in the same folder.")


def _stem(name: str) -> str:
    return name.removeprefix("./").removesuffix(META).removesuffix(DATA)
