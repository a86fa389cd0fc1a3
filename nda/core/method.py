"""The one way to run a method. The driver owns Ctrl-C, cancelling, failures and checkpoints."""

import contextlib
import logging
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, Generic, Protocol, TypeVar

from nda._support.interrupts import heeding
from nda._support.threads import one_blas_thread
from nda.core.progress import Iteration, Progress, Status
from nda.errors import NdaError, SolverError, TimeUp, Unreliable

logger = logging.getLogger("nda")
R = TypeVar("R")
_SAVE_SHARE = 0.01  # of the run's time, at most, goes to checkpoints
_SAVE_EVERY = 1.0  # seconds, at least


class Method(Protocol):
    """A way to bound and solve a problem. It tells all that it finds to its `progress`.

    `heeds` names the options that it takes, beside the driver's own.
    """

    name: str
    heeds: frozenset[str]
    progress: Progress

    def step(self) -> bool:
        """Do some work and record it. False means that nothing is left to try."""

    def finish(self) -> None:
        """Do the closing work of a run that has ended, in the time that was kept back for it."""
        return

    def fingerprints(self) -> list[str]:
        """The digest of the problem that a checkpoint belongs to, and any that older ones have."""
        return []

    def state(self) -> dict[str, Any]:
        """What a checkpoint must hold beside the progress, as arrays and plain values."""
        return {}

    def restore(self, state: dict[str, Any]) -> None:
        """Continue from a checkpoint. The progress has been restored."""
        return

    def close(self) -> None:
        """Let go of all workers and solver models."""
        return


class Driver(Generic[R]):
    """Runs a method. However it ends, `result` is called for all that has been found."""

    def __init__(self, method: Method, result: Callable[[], R]) -> None:
        self.method, self.progress, self.result = method, method.progress, result
        self._store = self.progress.options.checkpoint
        self._next_save = 0.0
        self._log = logger.debug if self.progress.halt.has_parent else logger.info
        self.progress.options.refuse_all_but(method.heeds, f"the method {method.name!r}")
        if self._store is not None and (saved := self._store.load(*method.fingerprints())):
            with self._store.reading():
                if "progress" in saved:  # which older checkpoints of the extensive form lack
                    self.progress.restore(saved)
                method.restore(saved)
            self._log("Resuming from the checkpoint, after %.1f s.", self.progress.seconds)
        self.progress.check_gap()
        self._shown = len(self.progress.history)
        self._log("Solving by the method %r.", method.name)

    def next_line(self) -> Iteration | None:
        """Work until the history has a line that has not been handed out; None once there is none."""
        progress = self.progress
        with self._in_charge():
            while progress.status is None and self._shown == len(progress.history):
                self._step()
                if progress.status is not None:
                    self._save()
        if self._shown == len(progress.history):
            return None
        self._shown += 1
        return progress.history[self._shown - 1]

    def run_to_end(self) -> R:
        """Step until the run has a status, do the closing work, save, and return the result."""
        progress = self.progress
        with self._in_charge():
            while progress.status is None:
                self._step()
            progress.deadline = progress.final_deadline
            with self._ending_early():
                self.method.finish()
            progress.check_gap(is_last=True)
            self._save()
            self.method.close()
            self._shown = len(progress.history)
            result: Any = self.result()
        if progress.halt.is_interrupted and getattr(result, "status", None) is not None:
            result = replace(result, status=Status.INTERRUPTED)
        status, gap = progress.summary()["status"], 100 * progress.gap
        self._log(
            "The run ended %s after %.1f s, at a gap of %.3g%%.", status, progress.seconds, gap
        )
        return result

    def _step(self) -> None:
        progress = self.progress
        if progress.options.max_iterations == 0:
            return progress.end(Status.ITERATION_LIMIT)
        with self._ending_early():
            if progress.halt.is_set():
                raise TimeUp
            if not self.method.step():
                progress.check_gap()
                if progress.is_out_of_time:
                    raise TimeUp
                progress.end(Status.STALLED)
            if progress.status is None and (before := progress.seconds) >= self._next_save:
                self._save()
                spent = progress.seconds - before
                self._next_save = progress.seconds + max(_SAVE_EVERY, spent / _SAVE_SHARE)

    @contextlib.contextmanager
    def _ending_early(self) -> Iterator[None]:
        """Give the run its status if the work in the block is cut short."""
        try:
            yield
        except TimeUp:
            self.progress.end_out_of_time()
        except Unreliable as error:
            self.progress.check_gap()
            self.progress.end(Status.STALLED, str(error))
        except KeyboardInterrupt:  # a second Ctrl-C, or one that a plug-in has raised
            self.progress.halt.interrupt()
            self.progress.end_out_of_time()

    @contextlib.contextmanager
    def _in_charge(self) -> Iterator[None]:
        """Heed halts, and let any error that is not about the input carry the result so far."""
        with heeding(self.progress.halt), one_blas_thread():
            try:
                yield
            except Exception as error:
                if isinstance(error, SolverError) or error is self.progress.callback_error:
                    self._keep_result(error)
                    raise
                if isinstance(error, NdaError | Warning):
                    raise
                failure = SolverError(f"the run failed with {type(error).__name__}: {error}")
                self._keep_result(failure)
                raise failure from error

    def _keep_result(self, error: Any) -> None:
        self.method.close()
        if self.progress.fail(error):
            self._save()
        error.result = self.result()

    def _save(self) -> None:
        if self._store is not None:
            state = self.method.state() | {"progress": self.progress.snapshot()}
            self._store.save(self.method.fingerprints()[0], state)


def drive(method: Method, result: Callable[[], R]) -> R:
    """Run a method to its end, and free what it holds."""
    with contextlib.closing(method):
        return Driver(method, result).run_to_end()


class Then(Method):
    """One method and, if that has nothing left to try, another on the same problem."""

    def __init__(self, first: Method, make_next: Callable[[], Method]) -> None:
        self.present, self.name, self.heeds = first, first.name, first.heeds
        self.progress = first.progress
        self._make_next: Callable[[], Method] | None = make_next

    @property
    def duals(self) -> Any:
        """The present method's, if it has any."""
        return getattr(self.present, "duals", None)

    def step(self) -> bool:
        if self.present.step():
            return True
        self.progress.check_gap()
        if self._make_next is None or self.progress.status or self.progress.is_out_of_time:
            return False
        self.present.close()
        self.present, self._make_next = self._make_next(), None
        logger.info("Going on by the method %r.", self.present.name)
        return True

    def finish(self) -> None:
        self.present.finish()

    def fingerprints(self) -> list[str]:
        return self.present.fingerprints()

    def state(self) -> dict[str, Any]:
        return self.present.state()

    def restore(self, state: dict[str, Any]) -> None:
        self.present.restore(state)

    def close(self) -> None:
        self.present.close()
