"""What is possible: the model of a training pair, the HCRLB and the error measures."""
