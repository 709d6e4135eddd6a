"""A small client of the REST API, for scripts.

>>> from testbed.client import Client
>>> with Client() as testbed:
...     testbed.capture(packets=4, source_gain_db=-35).result.packets_sent
4
"""

from testbed.client._client import CaptureFailedError, Client
from testbed.client._session import ServiceError

__all__ = ["CaptureFailedError", "Client", "ServiceError"]
