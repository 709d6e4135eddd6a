"""The link that a command's options describe."""

from dataclasses import fields
from typing import TYPE_CHECKING

import typer

if TYPE_CHECKING:
    from testbed.phy import Link


def link_from(context: typer.Context) -> "Link":
    """The `preset`, changed by each option that was given and is named after a link's setting."""
    from testbed.phy import Link

    given = {field.name: context.params.get(field.name) for field in fields(Link)}
    changes = {name: value for name, value in given.items() if value is not None}
    return Link.preset(context.params["preset"], **changes)
