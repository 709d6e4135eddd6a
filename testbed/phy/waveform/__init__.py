"""What is sent: the link, its packet and header, constellations and test tones."""
