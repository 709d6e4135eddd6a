"""The receivers that one service runs. Every name that reaches it is looked up here alone."""

from collections.abc import Iterable

from testbed.errors import InputError
from testbed.phy.receivers import registry
from testbed.phy.receivers.registry import Receiver


class ServedReceivers:
    """Those built in, those installed, and those that the operator named at the start."""

    def __init__(self, named: Iterable[Receiver]) -> None:
        self._named = {receiver.name: receiver for receiver in named}

    @property
    def names(self) -> list[str]:
        return [*registry.names(), *self._named]

    @property
    def named_hashes(self) -> dict[str, str]:
        return {name: receiver.source_hash for name, receiver in self._named.items()}

    def find(self, name: str) -> Receiver:
        """Raises `InputError` for any other name. A name is never taken for a file's."""
        if name in self._named:
            return self._named[name]
        if name not in self.names:
            raise InputError(
                f"receiver is {name!r}, but must be one of {', '.join(self.names)}. A request "
                "cannot add one: start the service with --receiver NAME=FILE.py:FUNCTION"
            )
        return registry.registered(name)

    def hashes(self, names: Iterable[str]) -> dict[str, str]:
        """Of the users' receivers among `names`. An upgrade may change the built-in ones."""
        own = registry.built_in()
        found = map(self.find, names)
        return {entry.name: entry.source_hash for entry in found if entry.name not in own}
