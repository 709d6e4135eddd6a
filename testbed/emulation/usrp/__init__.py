"""An emulated USRP, behind stand-ins for UHD's device classes."""
