"""Running receivers on recordings, and storing what they give."""

from testbed._moved import former_names

__getattr__ = former_names(__name__)
