"""The options of every command that talks to the service."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from testbed.client import Client

Url = Annotated[
    str | None,
    typer.Option("--url", help="The service. [default: TESTBED_URL, or http://127.0.0.1:8000]"),
]
Token = Annotated[
    str | None,
    typer.Option("--token", help="Its token. TESTBED_TOKEN keeps it out of the process list."),
]
CaFile = Annotated[
    Path | None,
    typer.Option("--ca-file", help="The certificate to trust for https. [env: TESTBED_CA_FILE]"),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]


def connect(url: str | None, token: str | None, ca_file: Path | None) -> "Client":
    from testbed.client import Client

    return Client(url, token, ca_file)
