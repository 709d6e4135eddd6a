"""The signals that ask a process to end, on whichever system this is."""

import signal


def ending_signals() -> list[signal.Signals]:
    """A kill, a closed terminal and Windows's Ctrl-Break, less any that is ignored, as by nohup."""
    known = (getattr(signal, name, None) for name in ("SIGTERM", "SIGHUP", "SIGBREAK"))
    return [number for number in known if number and signal.getsignal(number) != signal.SIG_IGN]
