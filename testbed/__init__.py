"""An SDR testbed for OFDM amplify-and-forward relays."""

__version__ = "0.1.0"
