"""Running campaigns, and storing their state."""
