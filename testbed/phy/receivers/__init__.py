"""The receivers, and what every one of them takes and returns."""
