"""A campaign's report: one HTML file, figures for a paper, and tables."""

from collections.abc import Callable, Sequence
from pathlib import Path

from testbed import files
from testbed.campaigns._paired import AT_BER, check_ber
from testbed.campaigns._record_file import AnyRecord, RecordFile, read_record, write_record
from testbed.campaigns.cluster import Cluster
from testbed.campaigns.report._comparison import comparison_rows, gain_rows
from testbed.campaigns.report.figures import draw_figures
from testbed.campaigns.report.page import render_page
from testbed.campaigns.report.summary import Summary, capture_rows, point_rows
from testbed.campaigns.report.timeline import Timeline
from testbed.campaigns.report.twin import simulate_twins
from testbed.campaigns.tables import make_folder, write_table
from testbed.phy.receivers import registry
from testbed.phy.receivers.registry import AnyReceiver
from testbed.protocol.campaigns import TWIN_PACKETS

__all__ = ["read_record", "write_report"]


def write_report(
    record: AnyRecord,
    folder: str | Path,
    *,
    twin_packets: int = TWIN_PACKETS,
    cluster: Cluster | None = None,
    on_progress: Callable[[int, int], None] | None = None,
    receivers: Sequence[AnyReceiver] = (),
    at_ber: float = AT_BER,
) -> Path:
    """Write every file of the report into `folder`, and return the page's path.

    The twin simulates about `twin_packets` packets a point, on `cluster` or else in this process;
    0 leaves it out. `on_progress` is told how many of its captures are done, and of how many.
    `receivers` gives the code of your own receivers, without which they have no twin. The SNR
    gain of one receiver over another is given at `at_ber`.
    """
    check_ber(at_ber)
    folder = Path(folder)
    make_folder(folder)
    path = folder / "record.json"
    if not (isinstance(record, RecordFile) and record.path == path):
        write_record(path, record.campaign, record.entries)
    summary, timeline = Summary(record), Timeline(record.campaign)
    own = [registry.find(receiver) for receiver in receivers]
    points = point_rows(summary, simulate_twins(summary, twin_packets, cluster, on_progress, own))
    write_table(folder, "points", points)
    write_table(folder, "captures", timeline.noting(capture_rows(record)))
    pairs, gains = comparison_rows(summary), gain_rows(summary, at_ber)
    write_table(folder, "comparisons", pairs)
    write_table(folder, "snr_gains", gains)
    plots, left_out = draw_figures(summary, points, timeline, folder)
    page = folder / "report.html"
    files.write_atomic(page, render_page(summary, points, plots, left_out, pairs, gains))
    return page
