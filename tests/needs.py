"""What some tests need from the machine. They skip without it, except in CI, where they fail."""

import os
import shutil
import subprocess

import pytest

from testbed.emulation.soapy._bridge import build
from testbed.radios import RadioError
from testbed.radios.libraries import check_library


def _go_without(reason):
    (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


def needs(radio):
    """The vendors' libraries for a driver, or for a shipped bench."""
    kind = radio.removesuffix("-emulated")
    for driver in {"sim": [], "n210": ["usrp"], "mixed": ["pluto", "usrp"]}.get(kind, [kind]):
        try:
            check_library(driver)
            if driver == "soapy":
                build()
        except RadioError as error:
            _go_without(str(error))


def make_certificate(folder):
    """A self-signed certificate for 127.0.0.1, and its key."""
    if not shutil.which("openssl"):
        _go_without("openssl is needed to make a certificate")
    certificate, key = folder / "cert.pem", folder / "key.pem"
    command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=t"
    extra = ["-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate]
    subprocess.run([*command.split(), *extra], check=True, capture_output=True)
    return certificate, key
