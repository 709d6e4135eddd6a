"""What happens to a signal: the two-hop model, oscillators, radio paths and the stored truth."""

from testbed._moved import former_names

__getattr__ = former_names(__name__)
