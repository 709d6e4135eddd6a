"""Emulated HackRF, LimeSDR, bladeRF and RTL-SDR, behind the real SoapySDR library."""
