"""`testbed init` and `testbed link-uhd`."""

from pathlib import Path
from typing import Annotated

import typer

from testbed.errors import InputError, unwritable


def init(
    name: Annotated[str | None, typer.Argument(help="A shipped bench or radio profile.")] = None,
    path: Annotated[
        Path | None,
        typer.Argument(help="Where to put it. [default: bench.toml, or NAME.toml for a profile]"),
    ] = None,
    listing: Annotated[bool, typer.Option("--list", help="List the shipped files.")] = False,
    force: Annotated[bool, typer.Option("--force", help="Replace an existing file.")] = False,
) -> None:
    """Copy out a commented bench file or radio profile to edit."""
    from testbed import files
    from testbed.radios.shipped import catalogue, shipped

    if listing or name is None:
        print(catalogue())
        return
    benches = shipped("benches")
    original = (shipped("radios") | benches).get(name)
    if original is None:
        raise InputError(f"nothing called {name!r} is shipped. Choose from:\n\n{catalogue()}")
    default = "bench.toml" if name in benches else original.name
    target = Path(default) if path is None else path / default if path.is_dir() else path
    if target.exists() and not force:
        raise InputError(f"{target} exists: name another path, or pass --force to replace it")
    text = files.read_text(original)
    try:
        files.write_atomic(target, text)
    except OSError as error:
        raise unwritable(target, error) from None
    print(f"Wrote {target}.")
    if name not in benches:
        print(f'Use it in a bench file beside it with: profile = "{target.name}"')
    elif "FILL-IN" in text:
        print(f"Fill in each radio's address, then run: testbed doctor --bench {target}")


def link_uhd() -> None:
    """Make the system's UHD importable in this Python environment."""
    from testbed.radios import libraries

    folder = libraries.link_uhd()
    print(f"{libraries.check_library('usrp')}, at {folder}")
