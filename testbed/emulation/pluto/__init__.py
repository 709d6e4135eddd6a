"""An emulated Pluto, which the real libiio reaches over loopback."""
