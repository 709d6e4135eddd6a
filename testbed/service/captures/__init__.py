"""Captures from request to end: planning, the queue for the radios, and each attempt."""

from testbed._moved import former_names

__getattr__ = former_names(__name__)
