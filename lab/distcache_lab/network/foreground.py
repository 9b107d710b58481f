"""Running a user's command on a host as a shell would: same terminal, signals and exit status."""

from __future__ import annotations

import signal
import subprocess
import time
from collections.abc import Sequence
from contextlib import suppress

from distcache_lab.network.lab import Lab

_PASSED_ON = {signal.SIGINT, signal.SIGQUIT, signal.SIGTERM, signal.SIGHUP}
_SI_KERNEL = 0x80
_SAME_SIGNAL_S = 0.25
_GRACE_S = 5.0


def run_in_foreground(lab: Lab, command: Sequence[str], host: str) -> int:
    """Returns the exit status, or 128 plus the signal that ended the command."""
    child: subprocess.Popen[bytes] = lab.popen(command, host, close_fds=False)
    # One that is ignored, as under nohup, stays ignored.
    awaited = {signal.SIGCHLD, *(n for n in _PASSED_ON if signal.getsignal(n) != signal.SIG_IGN)}
    previous = signal.pthread_sigmask(signal.SIG_BLOCK, awaited)
    deadline = None
    try:
        while child.poll() is None:
            info = signal.sigtimedwait(awaited, 1.0)
            if deadline is not None and time.monotonic() > deadline:
                child.kill()
            if info is None or info.si_signo == signal.SIGCHLD:
                continue
            # The terminal sends these to the command too, and a shell or editor carries on.
            if info.si_code == _SI_KERNEL and info.si_signo != signal.SIGHUP:
                continue
            deadline = deadline or time.monotonic() + _GRACE_S
            # If it was sent to the whole group, a second one would disturb the command's exit.
            with suppress(subprocess.TimeoutExpired):
                child.wait(_SAME_SIGNAL_S)
            child.send_signal(info.si_signo)
    finally:
        while signal.sigtimedwait(awaited, 0):
            pass
        signal.pthread_sigmask(signal.SIG_SETMASK, previous)
    return child.returncode if child.returncode >= 0 else 128 - child.returncode
