"""Gaps that an unfinished recording's metadata file does not hold yet.

Writing that file again for each of thousands of gaps would take quadratic time. They go to
NAME.sigmf-gaps instead, a numbered line each, until they are as many as the metadata has.
"""

import json
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from testbed.recordings._metadata import Gap, Metadata


def journal_path(meta: Path) -> Path:
    """The journal that goes with a metadata file."""
    return meta.with_suffix(".sigmf-gaps")


def append_gaps(meta: Path, gaps: Sequence[Gap], first: int) -> None:
    """Durably add the recording's gaps from number `first` on."""
    # Each line begins with its newline, so that one cut short by a crash spoils no other.
    lines = (f"\n[{number}, {gap.model_dump_json()}]" for number, gap in enumerate(gaps, first))
    with journal_path(meta).open("ab") as file:
        file.write("".join(lines).encode())
        file.flush()
        os.fsync(file.fileno())


def read_journal(meta: Path) -> bytes:
    """Read it before the metadata, which takes in its gaps before it is emptied."""
    try:
        return journal_path(meta).read_bytes()
    except OSError:
        return b""


def with_journal(metadata: Metadata, journal: bytes) -> Metadata:
    """`metadata` with the journal's gaps that follow on from its own."""
    if metadata.status != "recording" or not journal:
        return metadata
    gaps = list(metadata.gaps)
    for line in journal.splitlines():
        with suppress(ValueError, TypeError, RecursionError):
            number, gap = json.loads(line)
            if number == len(gaps):
                gaps.append(Gap.model_validate(gap))
    return metadata.model_copy(update={"gaps": tuple(gaps)})
