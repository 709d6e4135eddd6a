"""`testbed tag` and `testbed delete`."""

import json
import sys
from typing import TYPE_CHECKING, Annotated

import typer

from testbed.cli._waiting import waiting
from testbed.cli.remote import AsJson, CaFile, Token, Url, connect
from testbed.errors import InputError

if TYPE_CHECKING:
    from testbed.protocol.api import Capture


def tag(
    capture_id: Annotated[str, typer.Argument(help="The capture's id.", metavar="CAPTURE")],
    tags: Annotated[list[str] | None, typer.Argument(help="The tags to add.")] = None,
    remove: Annotated[
        list[str] | None, typer.Option(metavar="TAG", help="A tag to take off. Repeat it for more.")
    ] = None,
    url: Url = None,
    token: Token = None,
    ca_file: CaFile = None,
    as_json: AsJson = False,
) -> None:
    """Tag a capture, and print its tags. `testbed captures --tag` finds it again."""
    with connect(url, token, ca_file) as client:
        if remove:
            client.untag(capture_id, *remove)
        capture = client.tag(capture_id, *tags) if tags else client.get(capture_id)
    if as_json:
        print(json.dumps({"id": capture.id, "tags": capture.tags}))
    else:
        print(f"Tags of {capture.id}: {', '.join(capture.tags) or 'none'}")


def delete(
    capture_ids: Annotated[list[str], typer.Argument(help="Their ids.", metavar="CAPTURE...")],
    force: Annotated[bool, typer.Option("--force", help="Even if a campaign counts it.")] = False,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Do not ask first.")] = False,
    url: Url = None,
    token: Token = None,
    ca_file: CaFile = None,
    as_json: AsJson = False,
) -> None:
    """Delete captures with their recordings and results, for good. It asks first."""
    from testbed.client import ServiceError

    deleted, refused = [], {}
    with connect(url, token, ca_file) as client:
        captures = [client.get(capture_id) for capture_id in dict.fromkeys(capture_ids)]
        if not yes:
            _ask(captures)
        for capture in captures:
            try:
                with waiting("Deleting"):
                    client.delete(capture.id, force=force)
            except ServiceError as error:
                refused[capture.id] = str(error).replace("use force", "add --force")
                print(f"error: {refused[capture.id]}", file=sys.stderr)
            else:
                deleted.append(capture.id)
                if not as_json:
                    print(f"Deleted {capture.id}.")
    if as_json:
        print(json.dumps({"deleted": deleted, "refused": refused}))
    if refused:
        raise typer.Exit(1)


def _ask(captures: list["Capture"]) -> None:
    """Show what would go, on standard error, and raise unless the user agrees."""
    for capture in captures:
        facts = [
            capture.state,
            capture.label and repr(capture.label),
            capture.recording and f"{capture.recording.samples:,} samples",
            capture.campaign_id and f"of campaign {capture.campaign_id}",
            capture.tags and f"tagged {', '.join(capture.tags)}",
        ]
        print(f"{capture.id}: {', '.join(str(fact) for fact in facts if fact)}", file=sys.stderr)
    what = "this capture" if len(captures) == 1 else f"these {len(captures)} captures"
    print(f"Delete {what} for good? [y/N] ", end="", file=sys.stderr, flush=True)
    if sys.stdin.readline().strip().lower() not in ("y", "yes"):
        raise InputError("nothing was deleted. In a script, pass --yes")
