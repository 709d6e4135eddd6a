"""MSE of the estimates and their bound, against the truth or a data-aided reference."""
