"""`testbed serve` and `testbed reindex`."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from testbed.cli._waiting import waiting
from testbed.cli.remote import AsJson
from testbed.errors import InputError, TestbedError
from testbed.phy.receivers import registry

if TYPE_CHECKING:
    from testbed.protocol.api import ServiceLimits
    from testbed.service.captures._indexing import Reindexed

Data = Annotated[
    Path, typer.Option(envvar="TESTBED_DATA", help="The folder of recordings and their index.")
]


def serve(
    sim: Annotated[
        bool, typer.Option("--sim", help="Add three agents on simulated radios.")
    ] = False,
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 takes any free one.")] = 8000,
    data: Data = Path("captures"),
    host: Annotated[str, typer.Option(help="0.0.0.0 lets other machines in.")] = "127.0.0.1",
    bench: Annotated[
        str | None, typer.Option(help="With --sim: another simulated or emulated bench.")
    ] = None,
    tls_cert: Annotated[Path | None, typer.Option(help="A PEM certificate: serve https.")] = None,
    tls_key: Annotated[Path | None, typer.Option(help="Its key, if in another file.")] = None,
    lease: Annotated[
        float,
        typer.Option(
            envvar="TESTBED_LEASE_S",
            min=0.2,
            max=60,
            help="Seconds after which an agent that has lost the service goes silent.",
        ),
    ] = 10.0,
    limit: Annotated[
        list[str] | None,
        typer.Option(
            envvar="TESTBED_LIMITS",
            metavar="NAME=NUMBER",
            help="Change body_bytes, json_depth, upload_bytes, capture_samples, queue_depth "
            "or free_bytes.",
        ),
    ] = None,
    receiver: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=FILE.py:FUNCTION",
            help="Offer your own receiver. Repeat it for more. No request can add one.",
        ),
    ] = None,
) -> None:
    """Run the service: the REST API, the capture queue and the web page.

    Its token is TESTBED_TOKEN, and the agents' is TESTBED_AGENT_TOKEN. One that is not set is
    made, and kept in the data folder.
    """
    from functools import partial

    with waiting("Starting"):
        from testbed.service import logs, server
        from testbed.service.config import Config

    if bench is not None and not sim:
        raise InputError("--bench needs --sim: real agents read their bench file themselves")
    if tls_key is not None and tls_cert is None:
        raise InputError("--tls-key needs --tls-cert")
    config = Config(
        data=data,
        token=os.environ.get("TESTBED_TOKEN", "").strip() or None,
        agent_token=os.environ.get("TESTBED_AGENT_TOKEN", "").strip() or None,
        limits=_limits(limit or []),
        lease_s=lease,
        receivers=tuple(map(_own_receiver, receiver or [])),
    )
    agents = None
    if sim:
        from testbed.bench.local import simulated_agents

        trusted = os.environ.get("TESTBED_CA_FILE")
        ca_file = (Path(trusted) if trusted else tls_cert) if tls_cert else None
        folder = data.expanduser().resolve()
        agents = partial(simulated_agents, data=folder, radio=bench or "sim", ca_file=ca_file)
    logs.log_to_stderr()
    tls = (tls_cert, tls_key) if tls_cert else None
    server.serve(config, host, port, tls=tls, companion=agents)


def _own_receiver(text: str) -> registry.Receiver:
    if not registry.is_in_a_file(text):
        raise InputError(f"--receiver is {text!r}, but must look like mine=mine.py:receive")
    return registry.find(text)


def _limits(changes: list[str]) -> "ServiceLimits":
    from testbed import files
    from testbed.protocol.api import ServiceLimits

    values = {}
    for change in changes:
        name, _, number = change.partition("=")
        try:
            values[name] = int(float(number))
        except (ValueError, OverflowError):
            raise InputError(f"--limit is {change!r}, but must look like free_bytes=5e9") from None
    return files.validate(values, ServiceLimits, "--limit")


def reindex(data: Data = Path("captures"), as_json: AsJson = False) -> None:
    """Rebuild the index of captures from the recordings. Stop the service first.

    It ends with status 1 if any capture's folder cannot be read.
    """
    import dataclasses
    import json

    from testbed.service.reindex import reindex

    try:
        with waiting("Reading the data folder"):
            report = reindex(data)
    except KeyboardInterrupt:
        raise TestbedError(
            "interrupted, so the index may still lack captures: run this again, or start the "
            "service, which adds the rest"
        ) from None
    if as_json:
        print(json.dumps(dataclasses.asdict(report)))
    else:
        _print_reindexed(report)
    if report.skipped:
        raise typer.Exit(1)


def _print_reindexed(report: "Reindexed") -> None:
    if report.set_aside:
        print(f"The database was damaged. It is kept as {report.set_aside}.")
    print(f"Added {len(report.added)} captures to the {report.known} that were in the index.")
    if report.to_analyse:
        print(f"{len(report.to_analyse)} have no result yet: the service will finish them.")
    for name, reason in report.skipped.items():
        print(f"Skipped {name}: {reason}")
    for path in report.missing:
        print(f"The index names {path}, which is not in the folder. Its results are kept.")
