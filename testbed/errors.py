"""The errors that a user can mend."""

from pathlib import Path


class TestbedError(Exception):
    """A failure whose message says what was wrong, where, and what to do.

    The command line prints it without a traceback.
    """

    __test__ = False  # keeps pytest from collecting it for its name


class InputError(TestbedError, ValueError):
    """A setting, argument or file that cannot be used as it is."""


class ReceiverError(InputError):
    """A receiver's function raised an exception, or returned something that cannot be scored."""


def unwritable(path: Path, error: OSError) -> InputError:
    """The error for an output file that the user named."""
    return InputError(f"{path}: cannot be written ({error.strerror})")
