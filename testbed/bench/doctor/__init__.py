"""Checks a bench from the libraries up, and says how to mend each failure."""

from testbed._moved import former_names

__getattr__ = former_names(__name__)
