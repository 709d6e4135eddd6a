"""What is wrong with a capture, and its likely cause."""

from testbed._moved import former_names

__getattr__ = former_names(__name__)
