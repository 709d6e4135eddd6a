"""Device addresses. Both vendors' libraries search the network unless told exactly where to go."""

import ipaddress
import re
import socket

from testbed.errors import InputError
from testbed.radios.profile import Profile
from testbed.radios.radio import RadioError

_IIO_URI = re.compile(r"usb:\d+\.\d+(\.\d+)?|serial:\S+|local:|ip:(?P<place>\S+)")
_HOST_AND_PORT = re.compile(r"(?P<host>[^:\[\]]+)(?P<port>:\d+)?")
_UHD_PLACES = ("addr", "mgmt_addr", "resource")
_UHD_KEYS = ("serial", "name", *_UHD_PLACES)
_UHD_TYPES = {"b200": r"\bB2\d\d", "usrp2": r"\bN2\d0|USRP2", "x300": r"\bX3\d0"}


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


def uhd_type(profile: Profile) -> str | None:
    """UHD's name for a profile's family of USRP: as its arguments say, or else by its name."""
    stated = _pairs(profile.usrp.arguments if profile.usrp else "").get("type")
    named = (kind for kind, model in _UHD_TYPES.items() if re.search(model, profile.name, re.I))
    return stated or next(named, None)


def uhd_defaults(profile: Profile) -> str:
    """The device arguments that a profile adds to an address."""
    kind, stated = uhd_type(profile), profile.usrp.arguments if profile.usrp else ""
    return f"type={kind},{stated}" if kind else stated


def uhd_searches_network(address: str, profile: Profile) -> bool:
    """Whether the address names a USRP that UHD can find only by broadcasting."""
    pairs = _pairs(f"{uhd_defaults(profile)},{address}")
    on_usb = pairs.get("type") in ("b200", "b100", "usrp1")
    named, placed = (any(map(pairs.get, keys)) for keys in (_UHD_KEYS, _UHD_PLACES))
    return named and not placed and not on_usb


def _pairs(arguments: str) -> dict[str, str]:
    pairs = (part.partition("=") for part in arguments.split(","))
    return {key.strip(): value.strip() for key, _, value in pairs if key.strip()}


def uhd_arguments(address: str, master_clock_hz: float, defaults: str = "") -> str:
    """UHD device arguments that name one radio, and pin its master clock."""
    arguments = _pairs(f"{defaults},{address}")
    if not any(arguments.get(key) for key in _UHD_KEYS):
        raise InputError(
            f'address is {address!r}: set it in the bench file to this USRP\'s "serial=NUMBER" or '
            '"addr=HOST", as uhd_find_devices lists it'
        )
    if not any(arguments.get(key) for key in ("type", *_UHD_PLACES)):
        raise InputError(
            f"address is {address!r}, for which UHD would search every network: add the radio's "
            'type as uhd_find_devices lists it, as in "type=b200,serial=NUMBER"'
        )
    if "master_clock_rate" in arguments:
        raise InputError("address sets master_clock_rate: use master_clock_hz in the profile")
    arguments["master_clock_rate"] = f"{master_clock_hz:.0f}"
    return ",".join(f"{key}={value}" for key, value in arguments.items())
