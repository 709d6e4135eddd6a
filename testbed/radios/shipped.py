"""The radio profiles and bench files that come with the package."""

import difflib
from pathlib import Path
from typing import Literal

from testbed.errors import InputError
from testbed.radios import registry

Kind = Literal["radios", "benches"]


def shipped(kind: Kind) -> dict[str, Path]:
    """The files of one kind, by name."""
    package = Path(__file__).resolve().parents[1]
    installed, checkout = package / "firmware_configs", package.parent / "firmware_configs"
    folder = (installed if installed.is_dir() else checkout) / kind
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def locate(name: str | Path, kind: Kind, beside: Path = Path()) -> Path:
    """The shipped file called `name`, or else the user's file at that path from `beside`."""
    known = shipped(kind)
    if isinstance(name, str) and name in known:
        return known[name]
    path = beside / Path(name).expanduser()
    if path.suffix or path.exists():
        return path
    nearest = difflib.get_close_matches(str(name), known, n=1)
    raise InputError(
        f"{str(name)!r} is neither a file nor one of the shipped {kind}: {', '.join(known)}."
        + (f" Did you mean {nearest[0]}?" if nearest else "")
    )


def catalogue() -> str:
    """Every shipped file's name, with the first sentence of its heading."""
    sections: dict[Kind, str] = {"benches": "Benches", "radios": "Radio profiles"}
    lines = []
    for kind, title in sections.items():
        lines.append(f"{title}:")
        for name, path in shipped(kind).items():
            heading = path.read_text(encoding="utf-8").splitlines()[0].removeprefix("# ")
            lines.append(f"  {name:22}{heading.split('. ')[0].rstrip('.')}")
    lines.append("Drivers, for a profile of your own:")
    for name in registry.names():
        try:
            summary = registry.find(name).summary
        except InputError as error:
            summary = str(error)
        lines.append(f"  {name:21} {summary.rstrip('.')}")
    return "\n".join(lines)
