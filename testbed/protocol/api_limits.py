"""The service's stated limits. Each is well above real use, and past it comes a clear refusal."""

from pydantic import BaseModel, ConfigDict, Field

__all__ = ["MAX_LABEL", "MAX_PACKETS", "MAX_PAGE", "MAX_SEED", "ServiceLimits"]

MAX_PACKETS = 10_000_000
MAX_SEED = 2**53 - 1  # the largest whole number that a browser's JSON keeps exactly
MAX_LABEL = 200
MAX_PAGE = 1000


class ServiceLimits(BaseModel):
    """The limits that an operator may change."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    body_bytes: int = Field(default=1 << 20, gt=0, description="Any request body but an upload's.")
    json_depth: int = Field(default=32, gt=0, description="Nesting of a JSON body.")
    upload_bytes: int = Field(default=16 << 30, gt=0, description="One upload, all files together.")
    capture_samples: int = Field(
        default=1 << 37, gt=0, description="One capture. A continuous one stops here."
    )
    queue_depth: int = Field(default=1000, gt=0, description="Unfinished captures; analyses too.")
    free_bytes: int = Field(
        default=256 << 20, ge=0, description="Disk space that captures and uploads must leave free."
    )
