"""A small client of the REST API, for scripts.

>>> with Client() as testbed:  # doctest: +SKIP
...     print(testbed.capture(packets=200, source_gain_db=-35).result.ber)
"""

from testbed.client._client import CaptureFailedError, Client
from testbed.client._session import ServiceError

__all__ = ["CaptureFailedError", "Client", "ServiceError"]
