"""Child processes that never outlive their parent."""

import contextlib
import ctypes
import os
import signal
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

_PR_SET_PDEATHSIG = 1
_STOP_SECONDS = 5
_TAIL_BYTES = 64 * 1024


class Child:
    """A command that can be started again, and that logs to a file."""

    def __init__(
        self, name: str, command: Sequence[str], log: Path, environment: Mapping[str, str]
    ) -> None:
        self.name, self.log = name, log
        self._command, self._environment = command, environment
        self.start()

    def start(self) -> None:
        prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else None
        with self.log.open("ab") as log:
            self._log_offset = log.tell()
            # Ctrl-C does not reach a child in its own session, so the parent can stop all in order.
            self.process = subprocess.Popen(
                self._command,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=self._environment,
                start_new_session=True,
                preexec_fn=(lambda: prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)) if prctl else None,
            )

    def last_words(self) -> str:
        """The last line that the latest process has logged."""
        lines = []
        with contextlib.suppress(OSError), self.log.open("rb") as log:
            log.seek(max(self._log_offset, log.seek(0, os.SEEK_END) - _TAIL_BYTES))
            lines = log.read().decode(errors="replace").strip().splitlines()
        return lines[-1].removeprefix("error: ") if lines else "it said nothing"

    def why_stopped(self) -> str:
        if (status := self.process.returncode) < 0:
            return f"it was ended by signal {-status} ({signal.strsignal(-status)})"
        return self.last_words() if status else "it was told to stop"


def stop(children: Sequence[Child]) -> None:
    """Ask the children to drain, and kill those that take too long."""
    try:
        for child in children:
            child.process.terminate()
            child.process.send_signal(signal.SIGCONT)
        with contextlib.suppress(subprocess.TimeoutExpired):
            for child in children:
                child.process.wait(_STOP_SECONDS)
    finally:
        for child in children:
            child.process.kill()
            child.process.wait()
