"""The driver of Plutos and other AD936x boards, through pyadi-iio."""

from testbed._moved import former_names

__getattr__ = former_names(__name__)
