"""The driver of USRPs, through UHD's Python API."""

from testbed._moved import former_names

__getattr__ = former_names(__name__)
