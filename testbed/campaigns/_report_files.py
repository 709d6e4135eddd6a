"""A report as the two files that the service hands out."""

import shutil
from collections.abc import Callable, Sequence
from pathlib import Path

from testbed.campaigns._record_file import open_record
from testbed.phy.receivers.registry import AnyReceiver

PACKED = {"html": "report.html", "zip": "report.zip"}


def pack_report(
    record: Path,
    out: Path,
    twin_packets: int,
    receivers: Sequence[AnyReceiver],
    on_progress: Callable[[int, int], None],
) -> None:
    """Write the report beside `record`, and put its page and a zip of every file in `out`."""
    from testbed.campaigns.report import write_report  # the service itself loads no Matplotlib

    page = write_report(
        open_record(record),
        record.parent,
        twin_packets=twin_packets,
        on_progress=on_progress,
        receivers=receivers,
    )
    shutil.make_archive(str((out / PACKED["zip"]).with_suffix("")), "zip", record.parent)
    page.rename(out / PACKED["html"])
