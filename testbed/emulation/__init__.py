"""The simulated air, and the simulated and emulated radios on it."""
