import socket
import subprocess
import sys
import venv

import pytest

from testbed.errors import InputError
from testbed.radios import RadioError, libraries
from testbed.radios.addresses import iio_uri, uhd_arguments


@pytest.mark.parametrize(
    ("bindings", "library", "remedy"),
    [
        ("1.0", (0, 24), "pip install 'pylibiio==0.25'"),
        ("0.25", (1, 0), "has libiio 1.x, but .* needs libiio 0.x"),
        ("1.0", (1, 0), "has libiio 1.x, but .* needs libiio 0.x"),
        ("0.25", None, "apt install libiio0"),
        (None, (0, 24), r"ofdm-relay-testbed\[pluto\]"),
    ],
)
def test_a_libiio_mismatch_is_named_with_its_remedy(monkeypatch, bindings, library, remedy):
    monkeypatch.setattr(libraries, "_installed", lambda name: bindings)
    monkeypatch.setattr(libraries, "_libiio_version", lambda: library)
    with pytest.raises(RadioError, match=remedy):
        libraries.check_library("pluto")


def test_uhd_is_judged_by_the_numpy_that_it_was_built_for(uhd, monkeypatch, tmp_path):
    assert libraries._uhd_version(uhd) >= (3, 0)
    binary = tmp_path / "libpyuhd.so"
    binary.write_bytes(b"\0numpy.core._multiarray_umath\0")
    monkeypatch.setattr(uhd.libpyuhd, "__file__", str(binary))
    monkeypatch.setattr(libraries.np, "__version__", "2.1.0")
    monkeypatch.setattr(uhd, "get_version_string", lambda: "4.10.0.0", raising=False)
    assert libraries.check_library("usrp") == "UHD 4.10, NumPy 2.1.0"
    monkeypatch.setattr(uhd, "get_version_string", lambda: "4.8.0.0")
    with pytest.raises(RadioError, match=r"UHD 4.8 crashes .* pip install 'numpy<2'"):
        libraries.load_uhd()
    binary.write_bytes(b"\0numpy._core._multiarray_umath\0numpy.core._multiarray_umath\0")
    assert libraries.check_library("usrp") == "UHD 4.8, NumPy 2.1.0"


def test_a_missing_uhd_is_told_from_one_for_another_python(monkeypatch, tmp_path):
    monkeypatch.setattr(libraries, "_SYSTEM_PREFIXES", (tmp_path,))
    with pytest.raises(RadioError, match="apt install python3-uhd"):
        libraries._system_uhd()
    folder = tmp_path / "lib/python3/dist-packages/uhd"
    folder.mkdir(parents=True)
    (folder / "libpyuhd.cpython-36m-x86_64-linux-gnu.so").touch()
    with pytest.raises(RadioError, match="built for another Python"):
        libraries._system_uhd()


def test_link_uhd_links_that_folder_alone_into_a_new_environment(uhd, tmp_path):
    venv.create(tmp_path, symlinks=True)
    # The new environment borrows this one's packages, but must not see a link that is here.
    script = f"""
import sys
own = list(sys.path)
sys.path += {[*sys.path, str(libraries.Path(libraries.__file__).parents[2])]!r}
from testbed.radios import libraries
sys.path[:] = own
assert libraries.link_uhd() == libraries.link_uhd()
import uhd
print(uhd.types.TimeSpec(2.5).get_real_secs(), uhd.__file__)
"""
    run = subprocess.run([tmp_path / "bin/python", "-c", script], capture_output=True, text=True)
    assert run.stdout.startswith(f"2.5 {tmp_path}"), run.stderr
    assert [path.name for path in tmp_path.glob("lib/*/site-packages/*")] == ["uhd"]


def test_no_vendor_library_loads_with_the_package():
    script = "import sys, testbed.radios; print({'adi', 'iio', 'uhd'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


@pytest.mark.parametrize("address", ["", "ip:", "usb:", "127.0.0.1", "ip:a:b:c"])
def test_an_iio_address_that_would_start_a_search_is_refused(address):
    with pytest.raises(InputError, match="ip:HOST"):
        iio_uri(address)


def test_libiio_is_never_given_a_host_name(monkeypatch):
    def resolve(host):
        if host == "known":
            return "127.0.0.1"
        raise socket.gaierror

    monkeypatch.setattr(socket, "gethostbyname", resolve)
    assert iio_uri("ip:known:30431") == "ip:127.0.0.1:30431"
    assert iio_uri("usb:1.4.5") == "usb:1.4.5"
    with pytest.raises(RadioError, match="no host is called unknown"):
        iio_uri("ip:unknown")


@pytest.mark.parametrize("address", ["", "type=b200", "serial="])
def test_uhd_arguments_must_name_one_radio(address):
    with pytest.raises(InputError, match="serial=NUMBER"):
        uhd_arguments(address, 40e6)
