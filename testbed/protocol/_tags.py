"""A user's tags on a capture."""

from typing import Annotated

from pydantic import AfterValidator, Field

from testbed.radios.settings import Frozen

MAX_TAGS = 50
_MAX_LENGTH = 60


def _checked(text: str) -> str:
    tag = text.strip()
    if not 0 < len(tag) <= _MAX_LENGTH or "," in tag or not tag.isprintable():
        raise ValueError(
            f"{text[:80]!r} is no tag: use 1 to {_MAX_LENGTH} printable characters, and no comma"
        )
    return tag


_Tags = Annotated[tuple[Annotated[str, AfterValidator(_checked)], ...], Field(max_length=MAX_TAGS)]


class TagChange(Frozen):
    """Tags to give a capture, and tags to take off it. Its others stay."""

    add: _Tags = ()
    remove: _Tags = ()
