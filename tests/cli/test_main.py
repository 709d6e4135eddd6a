"""What `main` does around every command."""

import gc
import sys

import pytest

from testbed import cli


@pytest.mark.parametrize("words", [["link-uhd"], ["replay"], ["campaign", "report"]])
def test_a_command_starts_with_the_garbage_collector_on(words, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["testbed", *words, "--help"])
    monkeypatch.setattr(gc, "freeze", lambda: None)
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    with pytest.raises(SystemExit, match="0"):
        cli.main()
    assert gc.isenabled()
    assert f" {' '.join(words)} [OPTIONS]" in capsys.readouterr().out
