"""Files for people and other tools: plots, exported arrays and waveforms."""
