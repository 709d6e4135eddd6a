"""One recording to BER, MSE, bound and diagnosis."""
