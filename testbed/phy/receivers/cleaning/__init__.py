"""Taking tones out of the samples before any receiver sees them."""

from testbed.phy.receivers.cleaning._canceller import ToneCanceller
from testbed.phy.receivers.reception import Tone

__all__ = ["Tone", "ToneCanceller"]
