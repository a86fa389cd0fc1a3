"""The executor protocol, and the one function that workers run."""

import pickle
import time
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from nda.errors import NdaError

Memory = dict[Hashable, Any]  # a worker's


class WorkerLost(NdaError):
    """A worker died or left; what it remembered is gone."""


class Unshippable(NdaError):
    """No worker can be started, or none can be given a plug-in that is defined inside a function."""


class Worker(Protocol):
    """A place with a memory of its own, which lasts as long as this object is listed."""

    def call(self, message: bytes) -> bytes:
        """Return `serve(memory, message)`, or raise `WorkerLost`. Called by one thread at a time."""


class Executor(Protocol):
    """A changing set of workers."""

    def workers(self) -> Sequence[Worker]:
        """The workers alive now, if any. One that joined or restarted is a new object."""

    def close(self) -> None:
        """Stop the work and forget it. `workers` may be called again afterwards."""


class Resident(Protocol):
    """The coordinator's side of an object that stays on the workers, such as a node's model."""

    @property
    def key(self) -> Hashable:
        """Names the object in a worker's memory."""

    def build(self) -> Callable[[Memory], Any]:
        """What makes the object, given the worker's memory. It has a method `update(changes)`."""

    def changes(self, since: Any) -> tuple[Any, Any]:
        """The present version, and what brings a copy there from `since` (None if new)."""


@dataclass(slots=True, eq=False)
class Job:
    """`function(*args)`, with the worker's copy of `resident` as first argument if there is one.

    A job with a resident always runs on the worker that `slot` picks, since warm starts would
    otherwise make runs differ. `effort` is a rough cost in seconds; inf asks for a whole worker.
    """

    label: str
    function: Callable[..., Any]
    args: tuple[Any, ...]
    resident: Resident | None = None
    slot: int = 0
    effort: float = 1.0


# For each job: the resident's key, its maker if it is new, its changes, the function, the arguments.
Order = tuple[Hashable, Callable[[Memory], Any] | None, Any, Callable[..., Any], tuple[Any, ...]]


def carry_out(memory: Memory, orders: Sequence[Order]) -> list[tuple[Any, float]]:
    """Run jobs against a worker's memory; return each one's result and seconds."""
    results = []
    for key, make, changes, function, args in orders:
        started = time.perf_counter()
        if make is not None:
            memory[key] = make(memory)
        if changes is not None:
            memory[key].update(changes)
        result = function(*args) if key is None else function(memory[key], *args)
        results.append((result, time.perf_counter() - started))
    return results


def serve(memory: Memory, message: bytes) -> bytes:
    """Answer one message from the coordinator. Errors go back as the answer."""
    try:
        try:
            orders = pickle.loads(message)
        except (AttributeError, ImportError) as error:
            raise Unshippable(str(error)) from None
        return pickle.dumps(carry_out(memory, orders), pickle.HIGHEST_PROTOCOL)
    except Exception as error:
        try:
            return pickle.dumps(error)
        except (pickle.PicklingError, AttributeError, TypeError):
            return pickle.dumps(NdaError(f"a worker failed with {error!r}"))


def pack(orders: Sequence[Order]) -> bytes:
    """Jobs as a message. cloudpickle, if installed, also carries what a script or notebook defines."""
    try:
        message = pickle.dumps(orders, pickle.HIGHEST_PROTOCOL)
        if b"__main__" not in message:
            return message
    except (pickle.PicklingError, AttributeError, TypeError):
        pass
    try:
        import cloudpickle

        return cloudpickle.dumps(orders)
    except (ImportError, pickle.PicklingError, TypeError) as error:
        raise Unshippable(str(error)) from None
