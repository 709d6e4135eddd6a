"""The service's refusals, each with its HTTP status. Any other `TestbedError` is a 422."""

from typing import ClassVar

from testbed.errors import TestbedError


class RefusalError(TestbedError):
    """A request that is well formed, but cannot be met."""

    status: ClassVar[int]


class NotFoundError(RefusalError):
    status = 404


class ConflictError(RefusalError):
    """The thing asked for is in the wrong state."""

    status = 409


class TooLargeError(RefusalError):
    status = 413


class UnavailableError(RefusalError):
    """The same request may succeed later."""

    status = 409


class QueueFullError(UnavailableError):
    status = 429


class LowDiskError(UnavailableError):
    status = 507
