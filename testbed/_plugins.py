"""The receivers and drivers that installed packages offer through entry points."""

import functools
from typing import TYPE_CHECKING, Any

from testbed.errors import InputError

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint


def names(group: str) -> list[str]:
    """What is on offer. No package is imported, so a broken one harms only those who use it."""
    return sorted(_offers(group))


def load(group: str, name: str) -> tuple[Any, str]:
    """The object on offer, and the name of its module."""
    offer, *others = _offers(group)[name]
    if rivals := [other.value for other in others if other.value != offer.value]:
        raise InputError(
            f"{name} is offered under {group} as both {offer.value} and {rivals[0]}: "
            "uninstall one of the two packages"
        )
    try:
        return offer.load(), offer.module
    except Exception as error:
        package = offer.dist.name if offer.dist else offer.module
        raise InputError(
            f"{name} does not load from {offer.value} ({type(error).__name__}: {error}): "
            f"mend or reinstall the package {package}"
        ) from error


@functools.cache
def _offers(group: str) -> dict[str, list["EntryPoint"]]:
    from importlib.metadata import entry_points

    offers: dict[str, list[EntryPoint]] = {}
    for offer in entry_points(group=group):
        offers.setdefault(offer.name, []).append(offer)
    return offers
