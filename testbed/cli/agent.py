"""`testbed agent`."""

import os
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from testbed.errors import InputError


class RoleName(StrEnum):
    source = "source"
    relay = "relay"
    destination = "destination"


def agent(
    role: Annotated[RoleName, typer.Option(help="This radio's place on the bench.")],
    bench: Annotated[
        str, typer.Option(help="A bench file, or the name of a shipped one.")
    ] = "bench.toml",
    url: Annotated[
        str | None,
        typer.Option(envvar="TESTBED_URL", help="The service. [default: the bench file's]"),
    ] = None,
    token_file: Annotated[
        Path | None,
        typer.Option(help="Holds the token. [default: TESTBED_AGENT_TOKEN, or TESTBED_TOKEN]"),
    ] = None,
    ca_file: Annotated[
        Path | None,
        typer.Option(envvar="TESTBED_CA_FILE", help="Who signed an https service's certificate."),
    ] = None,
    name: Annotated[
        str | None, typer.Option(help="Shown in the list of nodes. [default: the host's name]")
    ] = None,
    spool: Annotated[
        Path | None,
        typer.Option(
            help="Where the destination keeps a recording until the service has it. "
            "[default: ~/.local/state/testbed/spool]"
        ),
    ] = None,
    air: Annotated[
        str | None,
        typer.Option(help="For a simulated radio: the air's address, as 127.0.0.1:PORT."),
    ] = None,
) -> None:
    """Run one radio as the source, the relay or the destination."""
    import logging

    from testbed import files
    from testbed.agent import run
    from testbed.radios import load_bench

    if bench == "bench.toml" and not Path(bench).exists():
        raise InputError(
            "there is no bench.toml here: write one with `testbed init`, or name one with --bench. "
            "`testbed serve --sim` starts three simulated agents by itself"
        )
    settings = load_bench(bench)
    given = {"service": url, "ca_file": ca_file and str(ca_file)}
    settings = settings.model_copy(update={key: value for key, value in given.items() if value})
    if token_file is not None:
        token = files.read_text(token_file)
    else:
        token = os.environ.get("TESTBED_AGENT_TOKEN") or os.environ.get("TESTBED_TOKEN") or ""
    if not token.strip():
        raise InputError(
            "an agent needs a token: set TESTBED_AGENT_TOKEN, or give --token-file the file "
            "agent-token from the service's data folder"
        )
    state = Path(os.environ.get("XDG_STATE_HOME") or "~/.local/state").expanduser()
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    spool = spool or state / "testbed" / "spool"
    run(role.value, settings, token.strip(), spool=spool, name=name, air=air, bench_file=bench)
