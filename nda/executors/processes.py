"""Worker processes on this machine.

They are started as fresh interpreters, not through `multiprocessing`: a forked child hangs once
HiGHS has used threads, and a spawned one would run the user's script again.
"""

import contextlib
import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Hashable
from typing import IO, Any

from nda.cancellation import CANCELLED
from nda.errors import check_number
from nda.executors.protocol import Unshippable, WorkerLost, serve

# Ctrl-C is the coordinator's to handle, though a Windows console sends it to all its processes.
# The pipe is taken off standard output before any import can print to it.
_BOOT = (
    "import os, signal, sys; signal.signal(signal.SIGINT, signal.SIG_IGN); "
    "out = os.dup(1); os.dup2(os.open(os.devnull, os.O_WRONLY), 1); "
    "sys.path[:] = sys.argv[2:]; from nda.executors.processes import work; "
    "work(out, int(sys.argv[1]))"
)
_REPORT = b"report"  # no pickle begins like this
_pipes: list[IO[bytes]] = []  # in a worker, the one to its coordinator


class ProcessExecutor:
    """`count` worker processes, started when first needed and replaced when they die."""

    def __init__(self, count: int) -> None:
        check_number("count", count, 1, whole=True)
        self.count = count
        self._workers: list[ProcessWorker] = []

    def workers(self) -> list["ProcessWorker"]:
        """The live workers."""
        for worker in self._workers:
            if worker.process.poll() is not None:
                worker.close()
        self._workers = [ProcessWorker() if w.closed else w for w in self._workers]
        self._workers += [ProcessWorker() for _ in range(self.count - len(self._workers))]
        return self._workers

    def close(self) -> None:
        """End the processes."""
        while self._workers:
            self._workers.pop().close()


class ProcessWorker:
    """One process, spoken to over its standard input and output."""

    def __init__(self) -> None:
        self.closed = False
        if not sys.executable or getattr(sys, "frozen", False):
            raise Unshippable("this Python is embedded, and has no interpreter to start")
        try:
            self.process: Any = subprocess.Popen(
                [sys.executable, "-c", _BOOT, str(os.getpid()), *map(str, sys.path)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"},
                start_new_session=True,
            )
        except OSError as error:
            raise Unshippable(f"no process can be started: {error}") from None

    def call(self, message: bytes, listener: Callable[[Any], Any] = id) -> bytes:
        """Send a message and wait for the answer. The listener gets what the job passes to `report`."""
        try:
            _write(self.process.stdin, message)
            while (reply := _read(self.process.stdout)).startswith(_REPORT):
                listener(pickle.loads(reply[len(_REPORT) :]))
            return reply
        except (OSError, EOFError, ValueError):
            self.close()
            raise WorkerLost(f"exit status {self.process.returncode}") from None

    def tell(self, paused: bool) -> None:
        """Pause a job that takes turns, or let it go on."""
        with contextlib.suppress(OSError, ValueError):  # `call` reports a worker that has died
            self.process.stdin.write(bytes([paused]))
            self.process.stdin.flush()

    def close(self) -> None:
        """End the process."""
        self.closed = True
        self.process.kill()
        self.process.wait()
        for pipe in (self.process.stdin, self.process.stdout):
            with contextlib.suppress(OSError):
                pipe.close()


def work(output: int, coordinator: int) -> None:
    """A worker's life: answer messages until the coordinator goes away."""
    threading.Thread(target=_end_with, args=(coordinator,), daemon=True).start()
    CANCELLED.set(threading.Event())  # never set, as a process is killed; it marks our own thread
    memory: dict[Hashable, Any] = {}
    with open(output, "wb") as pipe, contextlib.suppress(BrokenPipeError, EOFError):
        _pipes.append(pipe)
        while True:
            _write(pipe, serve(memory, _read(sys.stdin.buffer)))
    os._exit(0)


def report(news: Any) -> None:
    """In a worker, send something to the coordinator ahead of the job's answer."""
    _write(_pipes[0], _REPORT + pickle.dumps(news))


def take_turns(running: threading.Event) -> None:
    """In a worker, follow what the coordinator tells it, and end the process when the pipe closes."""
    while paused := sys.stdin.buffer.read(1):
        (running.clear if paused[0] else running.set)()
    os._exit(0)


def _end_with(coordinator: int) -> None:
    """End this process when another has ended, also in the middle of a solve.

    It must not wait on standard input: on Windows, that would block the loading of a solver.
    """
    try:
        if sys.platform == "win32":
            import _winapi

            handle = _winapi.OpenProcess(_winapi.SYNCHRONIZE, False, coordinator)
            _winapi.WaitForSingleObject(handle, _winapi.INFINITE)
        else:
            parent = os.getppid()
            while os.getppid() == parent:
                os.kill(coordinator, 0)  # raises if it had gone before this process started
                time.sleep(0.2)
    finally:
        os._exit(0)


def _write(pipe: IO[bytes], message: bytes) -> None:
    pipe.write(len(message).to_bytes(8))
    pipe.write(message)
    pipe.flush()


def _read(pipe: IO[bytes]) -> bytes:
    header = pipe.read(8)
    size = int.from_bytes(header)
    if len(header) < 8 or len(message := pipe.read(size)) < size:
        raise EOFError
    return message
