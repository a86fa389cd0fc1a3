"""Thread settings that the engine changes while it works, and puts back afterwards."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator

from threadpoolctl import ThreadpoolController

_libraries = functools.cache(ThreadpoolController)
_lock, _limit, _users = threading.Lock(), contextlib.ExitStack(), set[object]()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """One thread for numpy's linear algebra: its products are small, and more threads slow it down.

    The setting is the whole process's, so the last run to leave puts it back.
    """
    user = object()
    try:
        with _lock:
            if not _users:
                _limit.enter_context(_libraries().limit(limits=1, user_api="blas"))
            _users.add(user)
        yield
    finally:
        with _lock:
            _users.discard(user)
            if not _users:
                _limit.close()


def look_again() -> None:
    """Take in a BLAS library that has been loaded since the first run, also during one."""
    with _lock:
        _libraries.cache_clear()
        if _users:
            _limit.enter_context(_libraries().limit(limits=1, user_api="blas"))


class _Borrowed(threading.local):
    """How to undo what each solver has set on this thread."""

    def __init__(self) -> None:
        self.undo: dict[str, Callable[[], object]] = {}


BORROWED = _Borrowed()


def give_back() -> None:
    """Leave this thread's solvers as the caller had them."""
    while BORROWED.undo:
        BORROWED.undo.popitem()[1]()
