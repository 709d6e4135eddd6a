"""`testbed init` and `testbed link-uhd`."""

from pathlib import Path
from typing import Annotated

import typer

from testbed.errors import InputError, unwritable

_EXAMPLES = {
    "receiver": ("phase_tracker.py", "Least squares, a phase tracker and zero forcing"),
    "least-squares": ("least_squares.py", "The same receiver with no phase tracker"),
    "learned-lmmse": ("learned_lmmse.py", "A receiver that keeps what it learned in training"),
    "driver": ("my_radio.py", "A whole driver in one file"),
    "driver-profile": ("my_radio.toml", "A profile for that driver"),
}


def init(
    name: Annotated[
        str | None,
        typer.Argument(help="A shipped bench or radio profile, or `receiver` or `driver`."),
    ] = None,
    path: Annotated[
        Path | None,
        typer.Argument(help="Where to put it. [default: bench.toml, or the file's own name]"),
    ] = None,
    listing: Annotated[bool, typer.Option("--list", help="List the shipped files.")] = False,
    force: Annotated[bool, typer.Option("--force", help="Replace an existing file.")] = False,
) -> None:
    """Copy out a commented bench file, radio profile, receiver or driver to edit."""
    from testbed import files
    from testbed.radios.shipped import shipped

    if listing or name is None:
        print(_catalogue())
        return
    benches = shipped("benches")
    original = (shipped("radios") | benches | _examples()).get(name)
    if original is None:
        raise InputError(f"nothing called {name!r} is shipped. Choose from:\n\n{_catalogue()}")
    default = "bench.toml" if name in benches else original.name
    default = "my_receiver.py" if name == "receiver" else default
    target = Path(default) if path is None else path / default if path.is_dir() else path
    if target.exists() and not force:
        raise InputError(f"{target} exists: name another path, or pass --force to replace it")
    text = files.read_text(original)
    try:
        files.write_atomic(target, text)
    except OSError as error:
        raise unwritable(target, error) from None
    print(f"Wrote {target}.")
    if name == "driver":
        print("Offer its DRIVER under the entry point testbed.drivers: see docs/add-a-radio.md.")
    elif original.suffix == ".py":
        print(f"Try it with: testbed replay RECORDING --receiver {target}:receive")
    elif name not in benches:
        print(f'Use it in a bench file beside it with: profile = "{target.name}"')
    elif "FILL-IN" in text:
        print(f"Fill in each radio's address, then run: testbed doctor --bench {target}")


def _examples() -> dict[str, Path]:
    package = Path(__file__).resolve().parents[1]
    installed, checkout = package / "examples", package.parent / "examples"
    folder = installed if installed.is_dir() else checkout
    return {name: folder / file for name, (file, _) in _EXAMPLES.items()}


def _catalogue() -> str:
    from testbed.radios.shipped import catalogue

    examples = (f"  {name:22}{about}" for name, (_, about) in _EXAMPLES.items())
    return "\n".join([catalogue(), "Code to start from:", *examples])


def link_uhd() -> None:
    """Make the system's UHD importable in this Python environment."""
    from testbed.radios import libraries

    folder = libraries.link_uhd()
    print(f"{libraries.check_library('usrp')}, at {folder}")
