"""`testbed campaign report` and `testbed campaign replay`: work that runs on Dask."""

import csv
import json
import sys
from collections.abc import Iterable
from contextlib import AbstractContextManager, ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from testbed.cli._comparison import AtBer
from testbed.cli._receivers import choices
from testbed.cli._waiting import Update, waiting
from testbed.cli.campaign import data_folder, latest
from testbed.cli.remote import AsJson, CaFile, Token, Url, connect
from testbed.cli.simulate import Scheduler, Workers, chosen_cluster
from testbed.errors import InputError, TestbedError
from testbed.phy.receivers import registry
from testbed.phy.receivers.registry import Receiver

if TYPE_CHECKING:
    from testbed.campaigns.replay import Replay
    from testbed.client import Client

_FAILURES_SHOWN = 10

Local = Annotated[
    bool, typer.Option("--local", help="No service is running: open its data folder directly.")
]


def report(
    campaign: Annotated[
        str | None,
        typer.Argument(help="An id, or an earlier report's record.json. [default: the latest]"),
    ] = None,
    out: Annotated[Path | None, typer.Option(help="The folder. [default: reports/ID]")] = None,
    twin_packets: Annotated[
        int | None, typer.Option(min=0, help="To simulate a point; 0 for no twin. [default: 500]")
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    url: Url = None,
    token: Token = None,
    ca_file: CaFile = None,
    as_json: AsJson = False,
    receiver: Annotated[
        list[str] | None,
        typer.Option(metavar="FILE.py:FUNCTION", help="Your receiver's code, to give it a twin."),
    ] = None,
    local: Local = False,
    data: Annotated[
        Path | None, typer.Option(help="With --local, the data folder. [default: captures]")
    ] = None,
    at_ber: AtBer = 1e-2,
) -> None:
    """Write a campaign's report: one HTML file, PNG and PDF figures, CSV and JSON tables."""
    with waiting("Writing the report") as update:
        from testbed.campaigns._record_file import open_record, write_record
        from testbed.campaigns.report import write_report
        from testbed.campaigns.tables import make_folder
        from testbed.client.campaigns import Campaigns
        from testbed.protocol.campaigns import TWIN_PACKETS

        own = [registry.find(each) for each in receiver or []]
        if campaign is not None and campaign.endswith(".json"):
            record = open_record(Path(campaign))
            out = out or Path(campaign).parent
        else:
            if data and not local:
                raise InputError(
                    "--data needs --local: a service that is running has its own folder"
                )
            with _service(data_folder(data) if local else None, url, token, ca_file) as client:
                campaigns = Campaigns(client)
                found = campaigns.get(campaign or latest(campaigns))
                make_folder(out := out or Path("reports", Path(found.id).name))
                record = write_record(out / "record.json", found, campaigns.entries(found.id))
        make_folder(out)
        packets = TWIN_PACKETS if twin_packets is None else twin_packets
        with ExitStack() as stack:
            cluster = stack.enter_context(chosen_cluster(workers, scheduler)) if packets else None
            page = write_report(
                record,
                out,
                twin_packets=packets,
                cluster=cluster,
                on_progress=update,
                receivers=own,
                at_ber=at_ber,
            )
    _warn_of_edits(out / "points.csv", own)
    if as_json:
        written = sorted(str(path) for path in out.iterdir())
        print(json.dumps({"campaign": record.campaign.id, "report": str(page), "files": written}))
    else:
        print(f"The report is {page}, with its figures and tables beside it.")


def replay(
    source: Annotated[
        str | None,
        typer.Argument(help="A campaign's id, or a folder of recordings. [default: the latest]"),
    ] = None,
    receiver: Annotated[str, typer.Option(help=choices(truth=True))] = "joint",
    out: Annotated[
        Path | None, typer.Option(help="For a folder's tables. [default: reports]")
    ] = None,
    glob: Annotated[
        str | None, typer.Option(help="A folder's files, such as '*.cf32'. [default: SigMF]")
    ] = None,
    link: Annotated[
        Path | None, typer.Option(help="The link file of a folder's raw files.")
    ] = None,
    datatype: Annotated[str | None, typer.Option(help="Their type, such as cf32_le.")] = None,
    data: Annotated[
        Path | None, typer.Option(help="The service's data folder, to spare a campaign's download.")
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    url: Url = None,
    token: Token = None,
    ca_file: CaFile = None,
    as_json: AsJson = False,
    local: Local = False,
) -> None:
    """Replay a whole campaign, or a folder of recordings, with another receiver."""
    from testbed.client.campaigns import Campaigns

    entry = registry.find(receiver, truth=True)
    if source is not None and Path(source).is_dir():
        replays, table = _replay_folder(
            Path(source), entry, out or Path("reports"), glob, link, datatype, workers, scheduler
        )
        summary: dict[str, Any] = {"table": str(table)}
        next_step = f"The figures are in {table}, and as JSON beside it."
    else:
        if source is not None and (Path(source).exists() or len(Path(source).parts) > 1):
            raise InputError(f"{source} is not a folder; for one file, use `testbed replay`")
        if out or glob or link or datatype:
            raise InputError(
                f"{source or 'a campaign'} is no folder, but --out, --glob, --link, --datatype "
                "need one"
            )
        data = data_folder(data) if local else data
        with (
            waiting("Replaying") as update,
            _service(data if local else None, url, token, ca_file) as client,
        ):
            source = source or latest(Campaigns(client))
            replays = _replay_campaign(client, source, entry, data, workers, scheduler, update)
        summary = {"campaign": source}
        command = f"testbed campaign report {source}" + " --local" * local
        next_step = f"`{command}` draws every receiver that has all captures."

    failed = [{"recording": str(r.path), "error": r.error} for r in replays if r.result is None]
    for failure in failed[:_FAILURES_SHOWN]:
        print(f"failed: {failure['error']}", file=sys.stderr)
    done = len(replays) - len(failed)
    if as_json:
        summary |= {"receiver": entry.name, "receiver_hash": entry.source_hash}
        print(json.dumps(summary | {"replayed": done, "failed": failed}))
    else:
        print(f"Replayed {done} of {len(replays)} recordings with {entry.name}. {next_step}")
    if failed:
        raise typer.Exit(1)


def replay_afterwards(client: "Client", campaign_id: str, receivers: Iterable[Receiver]) -> None:
    """Run the receivers of a plan that the service could not, and log their results with it."""
    errors = []
    for receiver in receivers:
        with waiting("Replaying") as update:
            replays = _replay_campaign(client, campaign_id, receiver, None, None, None, update)
        failed = [replay.error for replay in replays if replay.error]
        errors += failed[:1]
        done = len(replays) - len(failed)
        print(f"Replayed {done} of {len(replays)} with {receiver.name}.", file=sys.stderr)
    if errors:
        raise TestbedError("\n".join(errors))


def _warn_of_edits(points: Path, given: Iterable[Receiver]) -> None:
    """Name each receiver in the table whose file has changed since. No file is run to find out."""
    from testbed.phy.receivers._user_code import FileFunction

    with points.open(encoding="utf-8", newline="") as table:
        drawn = {row["receiver"]: row["receiver_hash"] for row in csv.DictReader(table)}
    present = {receiver.name: receiver.source_hash for receiver in given}
    for name, source_hash in drawn.items():
        file, _, function = name.rpartition(":")
        if name not in present and file.endswith(".py") and Path(file).is_file():
            present[name] = ""
            with suppress(InputError, OSError):
                present[name] = FileFunction(Path(file), function).source_hash
        if source_hash and present.get(name, source_hash) != source_hash:
            print(
                f"{name} has been edited, and this report shows its earlier results (source "
                f"{source_hash}). Run `testbed campaign replay` with it, then report again.",
                file=sys.stderr,
            )


def _replay_folder(
    folder: Path,
    receiver: Receiver,
    out: Path,
    glob: str | None,
    link: Path | None,
    datatype: str | None,
    workers: int | None,
    scheduler: str | None,
) -> tuple[list["Replay"], Path]:
    from testbed.campaigns.replay import find_recordings, replay_files, replay_rows
    from testbed.campaigns.tables import make_folder, write_table

    paths, name = find_recordings(folder, glob), f"replay_{registry.file_stem(receiver.name)}"
    make_folder(out)
    replays: list[Replay] = []
    try:
        with waiting("Replaying") as update, chosen_cluster(workers, scheduler) as cluster:
            for done in replay_files(paths, receiver, cluster, link=link, datatype=datatype):
                replays.append(done)
                update(len(replays), len(paths), f"{len(replays):,} of {len(paths):,} recordings")
    finally:  # an interrupted run keeps what it has
        if replays:
            write_table(out, name, replay_rows(replays, folder))
    return replays, out / f"{name}.csv"


def _replay_campaign(
    client: "Client",
    campaign_id: str,
    receiver: Receiver,
    data: Path | None,
    workers: int | None,
    scheduler: str | None,
    update: Update,
) -> list["Replay"]:
    from testbed.campaigns.replay import replay_entries
    from testbed.client.campaigns import Campaigns

    entries = Campaigns(client).entries(campaign_id)
    wanted = [
        entry
        for entry in entries
        if entry.outcome == "counted"
        if getattr(entry.results.get(receiver.name), "receiver_hash", None) != receiver.source_hash
    ]
    replays: list[Replay] = []
    if wanted:
        # Other machines' workers may share this folder, which spares sending them the files.
        scratch = Path.cwd() if scheduler else None
        with chosen_cluster(workers, scheduler) as cluster:
            for done in replay_entries(
                client, campaign_id, wanted, receiver, cluster, data=data, scratch=scratch
            ):
                replays.append(done)
                update(len(replays), len(wanted), f"{len(replays):,} of {len(wanted):,} captures")
    return replays


def _service(
    data: Path | None, url: str | None, token: str | None, ca_file: Path | None
) -> AbstractContextManager["Client"]:
    """One of this command's own on the folder `data`, or else the one that is running."""
    if data is None:
        return connect(url, token, ca_file)
    if url:
        raise InputError("give --local or --url, not both")
    from testbed.bench.local._testbed import private_service

    return private_service(data)
