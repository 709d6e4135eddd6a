"""The measurements behind docs/performance.md. Each module's `run` prints its own tables."""
