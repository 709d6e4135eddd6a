"""Opening the websocket to the service."""

import ipaddress
import logging
import ssl
from pathlib import Path
from urllib.parse import urlsplit

from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import InvalidStatus, WebSocketException

from testbed.errors import InputError, TestbedError
from testbed.protocol.agent import PATH
from testbed.protocol.agent_chunk import MAX_FRAME_BYTES

log = logging.getLogger(__name__)

# At DEBUG, websockets would log the request's headers, and so the token.
_wire_log = logging.getLogger(f"{__name__}.wire")
_wire_log.setLevel(logging.WARNING)

_SCHEMES = {"http": "ws", "https": "wss", "ws": "ws", "wss": "wss"}


class UnreachableError(TestbedError):
    """The service did not answer. It may do so later."""


class _Connect(connect):
    def process_redirect(self, exc: Exception) -> Exception:
        """The token goes to the address that the user gave, and to no other."""
        return exc


class Dialler:
    """The service's address, and the means to be let in."""

    def __init__(self, url: str, token: str, ca_file: Path | None = None) -> None:
        try:
            parts = urlsplit(url)
            valid = parts.scheme in _SCHEMES and parts.hostname and parts.port != 0
        except ValueError:
            valid = False
        if not valid or parts.username or parts.password or parts.query or parts.fragment:
            # It is not quoted, since a token may have been pasted into it.
            raise InputError("the service's address must look like http://HOST:PORT or https://...")
        if not (token and token.isascii() and token.isprintable()):
            raise InputError("the agent's token must be one line of plain ASCII text")
        self.url = url
        self._uri = f"{_SCHEMES[parts.scheme]}://{parts.netloc}{parts.path.rstrip('/')}{PATH}"
        self._headers = {"Authorization": f"Bearer {token}"}
        self._tls: ssl.SSLContext | None = None
        if self._uri.startswith("wss:"):
            try:
                self._tls = ssl.create_default_context(cafile=ca_file)
            except OSError as error:
                raise InputError(f"{ca_file}: not a readable PEM certificate: {error}") from None
        elif ca_file is not None:
            raise InputError(f"a CA file is given, but {url} does not use TLS: write https://")
        elif not _is_loopback(parts.hostname or ""):
            log.warning("%s does not use TLS, so the token crosses the network in the clear", url)

    async def dial(self) -> ClientConnection:
        """Raises `UnreachableError` if it is worth trying again, and `TestbedError` if not."""
        try:
            return await _Connect(
                self._uri,
                additional_headers=self._headers,
                ssl=self._tls,
                proxy=None,
                compression=None,
                max_size=MAX_FRAME_BYTES,
                ping_interval=None,  # the lease does this job
                close_timeout=1,
                logger=_wire_log,
            )
        except ssl.SSLCertVerificationError as error:
            raise TestbedError(
                f"the certificate of {self.url} is not trusted ({error.verify_message}): "
                "name its authority with --ca-file"
            ) from None
        except InvalidStatus as error:
            status = error.response.status_code
            if status in (401, 403):
                raise TestbedError(
                    f"{self.url} did not accept this agent's token: set TESTBED_AGENT_TOKEN to "
                    "the service's, which is in the file agent-token of its data folder"
                ) from None
            raise UnreachableError(f"it answered HTTP {status}") from None
        except (OSError, EOFError, WebSocketException) as error:
            raise UnreachableError(str(error) or type(error).__name__) from None


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
