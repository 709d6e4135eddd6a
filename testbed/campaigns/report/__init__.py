"""A campaign's report: one HTML file, figures for a paper, and tables."""

from collections.abc import Callable, Sequence
from pathlib import Path

from pydantic import ValidationError

from testbed import files
from testbed.campaigns.cluster import Cluster
from testbed.campaigns.report.figures import draw_figures
from testbed.campaigns.report.page import render_page
from testbed.campaigns.report.summary import capture_rows, point_rows
from testbed.campaigns.report.twin import simulate_twins
from testbed.campaigns.tables import make_folder, write_table
from testbed.errors import InputError
from testbed.phy.receivers import registry
from testbed.phy.receivers.registry import AnyReceiver
from testbed.protocol.campaigns import TWIN_PACKETS, Record

__all__ = ["read_record", "write_report"]


def write_report(
    record: Record,
    folder: str | Path,
    *,
    twin_packets: int = TWIN_PACKETS,
    cluster: Cluster | None = None,
    on_progress: Callable[[int, int], None] | None = None,
    receivers: Sequence[AnyReceiver] = (),
) -> Path:
    """Write every file of the report into `folder`, and return the page's path.

    The twin simulates about `twin_packets` packets a point, on `cluster` or else in this process;
    0 leaves it out. `on_progress` is told how many of its captures are done, and of how many.
    `receivers` gives the code of your own receivers, without which they have no twin.
    """
    folder = Path(folder)
    make_folder(folder)
    files.write_atomic(folder / "record.json", record.model_dump_json())
    own = [registry.find(receiver) for receiver in receivers]
    twins = simulate_twins(record, twin_packets, cluster, on_progress, own)
    points, captures = point_rows(record, twins), capture_rows(record)
    write_table(folder, "points", points)
    write_table(folder, "captures", captures)
    plots, left_out = draw_figures(record, points, captures, folder)
    page = folder / "report.html"
    files.write_atomic(page, render_page(record, points, plots, left_out))
    return page


def read_record(path: str | Path) -> Record:
    """The record.json of an earlier report, from which it can be made again with no service."""
    try:
        return Record.model_validate_json(Path(path).read_bytes())
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from None
    except ValidationError as error:
        first = error.errors()[0]
        if first["loc"] == ("format",):
            raise InputError(f"{path}: is from a newer testbed: upgrade this one") from None
        where = ".".join(map(str, first["loc"]))
        raise InputError(
            f"{path}: is not a report's record.json ({where}: {first['msg']})"
        ) from None
