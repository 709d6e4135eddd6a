"""What a virtual machine's host keeps for itself, which every wall-clock figure pays for."""

import psutil


class Theft:
    """Counts from when it is made."""

    def __init__(self) -> None:
        self._before = psutil.cpu_times()

    def share(self) -> float:
        """Of all cores' time. It is 0 where the system does not say."""
        now = psutil.cpu_times()
        stolen_s = getattr(now, "steal", 0) - getattr(self._before, "steal", 0)
        return stolen_s and stolen_s / (sum(now) - sum(self._before))
