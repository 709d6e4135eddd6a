"""What the doctor reports."""

from dataclasses import dataclass
from typing import Literal

Status = Literal["ok", "warning", "failed", "skipped"]


@dataclass(frozen=True)
class Finding:
    """One finding. A warning or a failure has a `remedy`, unless `detail` already gives it."""

    name: str
    status: Status
    detail: str
    remedy: str | None = None
