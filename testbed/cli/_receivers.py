"""Receivers on the command line."""

from pathlib import Path
from typing import TYPE_CHECKING

from testbed.errors import InputError
from testbed.phy.receivers import registry

if TYPE_CHECKING:
    from testbed.client import Client


def choices(*, truth: bool = False) -> str:
    """For an option's help. Installed receivers are not listed, since finding them takes time."""
    own = [name for name, entry in registry.built_in().items() if truth or not entry.needs_truth]
    return f"{', '.join(own)}, an installed receiver, or your own as FILE.py:FUNCTION."


def served_name(client: "Client", receiver: str, beside: Path = Path()) -> str | None:
    """What the service calls a receiver. None for a file whose present source it does not have."""
    if not registry.is_in_a_file(receiver):
        return receiver
    status = client.status()
    try:
        own = registry.find(receiver, beside=beside)
    except InputError:
        if receiver in status.receivers:  # the file is on the service's machine alone
            return receiver
        raise
    same = [name for name, known in status.receiver_hashes.items() if known == own.source_hash]
    if own.name in status.receivers and own.name not in same:
        raise InputError(
            f"the service runs another version of {own.name}: restart it, or give this one another "
            "name, as in new=FILE.py:FUNCTION"
        )
    return own.name if own.name in same else next(iter(same), None)
