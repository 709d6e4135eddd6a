"""`testbed nodes`, `testbed captures` and `testbed stop`."""

import json
import sys
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import Annotated

import typer

from testbed.cli._waiting import waiting
from testbed.cli.remote import AsJson, CaFile, Token, Url, connect


def nodes(
    url: Url = None, token: Token = None, ca_file: CaFile = None, as_json: AsJson = False
) -> None:
    """List the agents that are connected."""
    with waiting("Asking the service"), connect(url, token, ca_file) as client:
        found, status = client.nodes(), client.status()
    if as_json:
        listed = [node.model_dump(mode="json") for node in found]
        print(json.dumps({"nodes": listed, "ready": status.ready}))
        return
    _table(
        ("role", "name", "radio", "state", "last error"),
        (
            (n.role, n.name, n.radio, "transmitting" if n.transmitting else n.state, n.last_error)
            for n in found
        ),
    )
    print("Ready for captures." if status.ready else f"Not ready: {status.waiting_for}.")
    for warning in status.warnings:
        print(f"Warning: {warning}.")


def captures(
    limit: Annotated[int, typer.Option(min=1, help="How many, from the newest.")] = 20,
    state: Annotated[
        str | None, typer.Option(help="queued, running, done, failed or cancelled.")
    ] = None,
    url: Url = None,
    token: Token = None,
    ca_file: CaFile = None,
    as_json: AsJson = False,
    tag: Annotated[str | None, typer.Option(help="Only those with this tag.")] = None,
) -> None:
    """List captures with their results."""
    with waiting("Asking the service"), connect(url, token, ca_file) as client:
        pages = client.captures(state=state, tag=tag, page_size=min(limit, 200))  # type: ignore[arg-type]
        found = list(islice(pages, limit))
    if as_json:
        print(json.dumps({"captures": [capture.model_dump(mode="json") for capture in found]}))
        return
    rows = []
    for capture in found:
        result = capture.result
        packets = result and f"{result.packets_found}/{result.packets_sent}"
        ber = f"{result.ber:.2e}" if result and result.ber is not None else None
        note = capture.error or (capture.progress.note if capture.progress else None)
        tags = ", ".join(capture.tags)
        rows.append((capture.id, capture.state, packets, ber, capture.label, tags, note))
    _table(("id", "state", "found", "BER", "label", "tags", "note"), rows)
    if not rows:
        print("No captures.")


def stop(
    capture_id: Annotated[
        str | None, typer.Argument(help="Stop this capture alone.", metavar="[CAPTURE]")
    ] = None,
    url: Url = None,
    token: Token = None,
    ca_file: CaFile = None,
    as_json: AsJson = False,
) -> None:
    """Stop everything: silence the transmitters, empty the queue and pause campaigns."""
    with connect(url, token, ca_file) as client:
        if capture_id is not None:
            with waiting("Stopping"):
                capture = client.stop(capture_id)
            state = "being analysed" if capture.state == "running" else capture.state
            print(capture.model_dump_json() if as_json else f"Capture {capture.id} is {state}.")
            return
        with waiting("Stopping"):
            stopped = client.stop_all()
    if as_json:
        print(stopped.model_dump_json())
    else:
        print(f"Captures cancelled: {len(stopped.cancelled)}.")
        print(f"Confirmed silent: {', '.join(stopped.silent) or 'none'}.")
    for role in stopped.unconfirmed:
        why = "is not connected" if role in stopped.absent else "did not confirm silence"
        print(f"The {role} agent {why}: if in doubt, power its radio off.", file=sys.stderr)
    if stopped.unconfirmed != stopped.absent:
        raise typer.Exit(1)


def _table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Columns of plain text. Labels are users' text, which must not steer the terminal."""
    cells = [
        ["".join(c if c.isprintable() else " " for c in str(cell or "")) for cell in row]
        for row in (headings, *rows)
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells if len(cells) > 1 else ():
        print("  ".join(cell.ljust(w) for cell, w in zip(row, widths, strict=True)).rstrip())
