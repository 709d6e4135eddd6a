import codecs
import dataclasses
import os
import stat
from typing import ClassVar

import pytest
from pydantic import BaseModel, Field

from testbed import files
from testbed.errors import InputError


@dataclasses.dataclass
class Comb:
    __pydantic_config__: ClassVar = {"extra": "forbid"}
    pilots: int = 8


class Radio(BaseModel, extra="forbid"):
    frequency_hz: files.Hertz = Field(gt=0)
    label: str | None = None


class Bench(BaseModel, extra="forbid"):
    radios: dict[str, Radio] = {}
    spares: list[Radio] = []
    comb: Comb | str | None = None


TOML = '# 5 µs — café\n[radios.relay]\nfrequency_hz = "2.4 GHz"\nlabel = "café"\n'
JSON = '{\n"radios": {"relay": {"frequency_hz": 2.4e9, "label": "café"}}\n}\n'
EXPECTED = Bench(radios={"relay": Radio(frequency_hz=2.4e9, label="café")})


@pytest.mark.parametrize("text", [TOML, JSON], ids=["toml", "json"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_any_encoding_gives_the_same_settings(tmp_path, text, newline, encoding):
    path = tmp_path / "bench"
    path.write_bytes(text.replace("\n", newline).encode(encoding))
    assert files.load(path, Bench) == EXPECTED


@pytest.mark.parametrize(
    ("written", "hertz"),
    [
        (2400000000, 2.4e9),
        ("2.4e9", 2.4e9),
        ("2.41 GHz", 2.41e9),
        (" 2.41ghz ", 2.41e9),
        ("433.92\u00a0MHz", 433.92e6),
        ("2_400 MHz", 2.4e9),
        ("−120 kHz", -120e3),
        ("5 MS/s", 5e6),
        ("5 Msps", 5e6),
        ("1M", 1e6),
        ("1.5E+03 Hz", 1500),
    ],
)
def test_frequencies_are_exact_however_written(written, hertz):
    assert files.parse_hertz(written) == hertz


@pytest.mark.parametrize(
    ("written", "cause"),
    [
        ("2,400 MHz", "comma"),
        ("5 mHz", "millihertz"),
        ("2.4 GHz or so", "not a frequency"),
        (True, "not a frequency"),
        (None, "not a frequency"),
        (float("nan"), "finite"),
        ("1e999", "finite"),
        (10**400, "finite"),
    ],
)
def test_unclear_frequencies_are_refused(written, cause):
    with pytest.raises(InputError, match=cause):
        files.parse_hertz(written)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            b"[radios.relay]\nfrequncy_hz = 1",
            "unknown key radios.relay.frequncy_hz. Did you mean frequency_hz?",
        ),
        (b"[[spares]]\nfrequency_hz = 1\nlable = ''", "spares[0].lable. Did you mean label?"),
        (b"[comb]\npilot = 4", "unknown key comb.pilot. Did you mean pilots?"),
        (b"\r\n", "the file is empty"),
        (b"xyzzy = 1", "Valid keys: radios, spares, comb."),
        (b"[radios.relay]", "radios.relay.frequency_hz is missing"),
        (b"[radios.a]\nfrequency_hz = -1", "radios.a.frequency_hz is -1.0, but should be greater"),
        (b"\n\nkey = ", "not valid TOML"),
        ("comb = “a”".encode(), "straight quotes"),
        (b'{"comb": "a",\n "comb": "b"}', "given twice"),
        (b'{"a":' + b"[" * 40 + b"]" * 40 + b"}", "nested"),
        (b'{"a":' + b"[" * 100_000, "nested"),
        (b"a = " + b"[" * 100_000, "nested"),
        (bytes(range(256)), "binary"),
        (codecs.BOM_UTF16_LE + b"a", "not valid UTF-16"),
        (b" " * 5 * 2**20, "limit of 4 MiB"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_errors_name_the_file_and_the_cause(tmp_path, content, message):
    path = tmp_path / "bench.toml"
    path.write_bytes(content)
    with pytest.raises(InputError) as raised:
        files.load(path, Bench)
    assert str(raised.value).startswith(f"{path}: ")
    assert message in str(raised.value).splitlines()[0]


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"absent\.toml: no such file"):
        files.load(tmp_path / "absent.toml", Bench)


def test_written_toml_loads_again():
    text = files.dump_toml(EXPECTED, "Made by a test.")
    assert text.startswith("# Made by a test.\n")
    assert files.validate(files.parse(text, "bench"), Bench, "bench") == EXPECTED


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "secret"
    files.write_atomic(path, "old", mode=0o600)
    assert stat.S_IMODE(path.stat().st_mode) == 0o600

    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        files.write_atomic(path, "new")
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_a_backslash_inside_a_two_byte_character():
    data = 'label = "表ソ"'.encode("cp932")
    assert b"\\" in data
    assert files.parse(data, "bench") == {"label": "表ソ"}


def test_a_stray_byte_among_utf_8():
    assert files.decode_text("déjà ".encode() + b"\xe9") == "déjà é"
