"""An SDR testbed for OFDM amplify-and-forward relays."""

import sys

from testbed._moved import Finder

__version__ = "0.1.0"

sys.meta_path.insert(0, Finder())
