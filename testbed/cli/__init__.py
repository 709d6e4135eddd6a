"""The `testbed` command.

Each command module imports its libraries inside the function, so that `--help` answers at once.
"""

import gc
import os
import sys
from collections.abc import Callable, Iterable
from typing import Annotated

import typer

from testbed import __version__
from testbed.cli import (
    _compare,
    _housekeeping,
    agent,
    analysis,
    bench,
    campaign,
    campaign_bulk,
    capture,
    demo,
    operate,
    radios,
    service,
    simulate,
)
from testbed.errors import TestbedError

_COMMANDS: tuple[Callable[..., None], ...] = (
    demo.demo,
    radios.init,
    bench.doctor,
    bench.calibrate,
    agent.agent,
    service.serve,
    capture.capture,
    operate.captures,
    _housekeeping.tag,
    _housekeeping.delete,
    operate.nodes,
    operate.stop,
    analysis.replay,
    _compare.compare,
    analysis.waveform,
    analysis.export,
    simulate.simulate,
    simulate.figures,
    service.reindex,
    radios.link_uhd,
)
campaign.app.command()(campaign_bulk.report)
campaign.app.command()(campaign_bulk.replay)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"testbed {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Run OFDM relay experiments on simulated, Pluto or USRP radios."""
    gc.freeze()
    gc.enable()


def _offering(commands: Iterable[Callable[..., None]]) -> typer.Typer:
    offer = typer.Typer(
        callback=_root,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    for command in commands:
        offer.command()(command)
    return offer


app = _offering(_COMMANDS)
app.add_typer(campaign.app, name="campaign")


def main() -> None:
    """Run the command line, turning a user's mistake into one line and exit status 1."""
    # The matrices here are small: BLAS threads would only spin against the receiver's own.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # glibc hands freed memory back to the system until it has seen a large block freed. Without
    # this one, which is never touched, every chunk of samples would fault its pages in afresh.
    bytes(16 << 20)
    gc.disable()  # until a command starts: what loads before that is kept for good
    # Typer would build every command's options before it ran one.
    named = [each for each in _COMMANDS if [each.__name__.replace("_", "-")] == sys.argv[1:2]]
    try:
        (_offering(named) if named else app)()
    except TestbedError as error:
        print(f"error: {error}", file=sys.stderr)
        raise SystemExit(1) from None
    finally:
        gc.freeze()  # or Python would walk every library several times on its way out
