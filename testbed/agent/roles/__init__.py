"""What a source, a relay and a destination each do in a capture or a test of a hop."""
