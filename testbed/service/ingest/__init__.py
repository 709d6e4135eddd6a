"""Recordings on their way from the destination's agent to the data folder."""
