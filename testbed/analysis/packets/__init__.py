"""From detected packets to BER: which were found, which count, and their bit errors."""
