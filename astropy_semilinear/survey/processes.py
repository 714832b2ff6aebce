"""The processes that fit lenses, as their parent sees them.

One fits lens after lens, so that the imports are paid for once. It can crash or be killed at a time
limit, and costs no other lens anything: the next one gets a new process.
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

# The fitting process must not import the user's own files from the working folder, which -P
# sees to. If this package is not installed, it is found last where this process found it.
_START = (
    "import sys; sys.path.append(sys.argv[1]); "
    "from astropy_semilinear.survey.worker import main; main()"
)
# A cluster's workers are not told that a batch is over, so an idle process ends after this long.
_IDLE_SECONDS = 20.0

_lock = threading.Lock()
_alive: set[_Process] = set()
_idle: dict[_Process, threading.Timer] = {}


class Reply(NamedTuple):
    """What to say if a lens has no result, and whether the output folder is the cause."""

    message: str = ""
    cannot_write: bool = False


class _Process:
    """A process that answers each line of its input with one line."""

    def __init__(self, threads: int) -> None:
        self.threads, self.expired = threads, False
        # Its own session keeps Ctrl-C from it. It ends when its standard input closes, so it
        # cannot outlive this process.
        self.popen = subprocess.Popen(
            [sys.executable, "-P", "-c", _START, str(Path(__file__).parents[2])],
            env={"SEMILINEAR_THREADS": str(threads), **os.environ, "OPENBLAS_NUM_THREADS": "1"},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )

    def _expire(self) -> None:
        self.expired = True
        self.popen.kill()

    def ask(self, request: Any, time_limit: float | None) -> Reply | None:
        """Return the reply to a request, or None if the process ends first."""
        assert self.popen.stdin and self.popen.stdout
        timer = _timer(
            min(time_limit or threading.TIMEOUT_MAX, threading.TIMEOUT_MAX), self._expire
        )
        try:
            with suppress(BrokenPipeError):
                self.popen.stdin.write(json.dumps(request).encode() + b"\n")
                self.popen.stdin.flush()
            line = self.popen.stdout.readline()
        finally:
            timer.cancel()
            timer.join()
        return Reply(*json.loads(line)) if line.endswith(b"\n") else None

    def end(self) -> int:
        """End the process, and return its exit status."""
        with suppress(BrokenPipeError), self.popen:
            self.popen.kill()
        with _lock:
            _alive.discard(self)
        return self.popen.wait()


def _timer(seconds: float, function: Any, *arguments: Any) -> threading.Timer:
    timer = threading.Timer(seconds, function, arguments)
    timer.daemon = True
    timer.start()
    return timer


def _claim(process: _Process) -> bool:
    """Return whether a process was idle. It is then the caller's alone."""
    with _lock:
        timer = _idle.pop(process, None)
    if timer:
        timer.cancel()
    return timer is not None


def _end_if_idle(process: _Process) -> None:
    if _claim(process):
        process.end()


def _take(threads: int) -> _Process:
    for process in list(_idle):
        if process.threads == threads and _claim(process):
            if process.popen.poll() is None:
                return process
            process.end()
    with _lock:
        _alive.add(process := _Process(threads))
    return process


def ask_process(request: Any, *, threads: int, time_limit: float | None) -> Reply:
    """Return the reply of a fitting process: an idle one, or else a new one."""
    process = _take(threads)
    try:
        reply = process.ask(request, time_limit)
    except BaseException:
        process.end()
        raise
    if reply is not None and not process.expired:
        with _lock:
            _idle[process] = _timer(_IDLE_SECONDS, _end_if_idle, process)
        return reply
    status = process.end()
    if process.expired:
        return Reply(f"The fit was stopped at its time limit of {time_limit:g} s.")
    cause = f"was killed by signal {-status}" if status < 0 else f"ended with status {status}"
    return Reply(f"The worker died: its process {cause}. Was memory short?")


def stop_processes() -> None:
    """End all fitting processes, busy or idle."""
    for process in list(_alive):
        process.popen.kill()
        _end_if_idle(process)
