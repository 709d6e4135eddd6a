"""Receivers on the command line."""

from testbed.phy.receivers import registry


def choices(*, truth: bool = False) -> str:
    """For an option's help. Installed receivers are not listed, since finding them takes time."""
    own = [name for name, entry in registry.built_in().items() if truth or not entry.needs_truth]
    return f"{', '.join(own)}, an installed receiver, or your own as FILE.py:FUNCTION."
