"""Device addresses. Both vendors' libraries search the network unless told exactly where to go."""

import ipaddress
import re
import socket

from testbed.errors import InputError
from testbed.radios.radio import RadioError

_IIO_URI = re.compile(r"usb:\d+\.\d+(\.\d+)?|serial:\S+|local:|ip:(?P<place>\S+)")
_HOST_AND_PORT = re.compile(r"(?P<host>[^:\[\]]+)(?P<port>:\d+)?")
_UHD_KEYS = ("serial", "addr", "mgmt_addr", "name", "resource")


def iio_uri(address: str) -> str:
    """A libiio URI that names one radio, with any host name resolved."""
    match = _IIO_URI.fullmatch(address.strip())
    if match is None:
        raise InputError(
            f'address is {address!r}: set it in the bench file to this Pluto\'s "ip:HOST" or '
            '"usb:BUS.PORT.INTERFACE", as iio_info -s lists it'
        )
    if match["place"] is None:
        return match[0]
    named = _HOST_AND_PORT.fullmatch(match["place"])
    if named is None:
        host = re.sub(r"^\[(.*)\](:\d+)?$", r"\1", match["place"])
        try:
            ipaddress.IPv6Address(host)
        except ValueError:
            raise InputError(f'address is {address!r}: write "ip:HOST" or "ip:HOST:PORT"') from None
        return match[0]
    try:
        # libiio would fall back to mDNS, and might then find somebody else's radio.
        return f"ip:{socket.gethostbyname(named['host'])}{named['port'] or ''}"
    except (OSError, UnicodeError):
        raise RadioError(
            f"address is {address!r}, but no host is called {named['host']}: use its IP address"
        ) from None


def uhd_arguments(address: str, master_clock_hz: float, defaults: str = "") -> str:
    """UHD device arguments that name one radio, and pin its master clock."""
    pairs = (part.partition("=") for part in f"{defaults},{address}".split(","))
    arguments = {key.strip(): value.strip() for key, _, value in pairs if key.strip()}
    if not any(arguments.get(key) for key in _UHD_KEYS):
        raise InputError(
            f'address is {address!r}: set it in the bench file to this USRP\'s "serial=NUMBER" or '
            '"addr=HOST", as uhd_find_devices lists it'
        )
    if "master_clock_rate" in arguments:
        raise InputError("address sets master_clock_rate: use master_clock_hz in the profile")
    arguments["master_clock_rate"] = f"{master_clock_hz:.0f}"
    return ",".join(f"{key}={value}" for key, value in arguments.items())
