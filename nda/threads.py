"""One thread for numpy's linear algebra while the engine works.

Its products are small. More threads gain nothing, and when other cores are busy they halve the speed.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController

_libraries = functools.cache(ThreadpoolController)
_lock, _limit, _users = threading.Lock(), contextlib.ExitStack(), set[object]()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """The setting is the whole process's, so the last run to leave puts it back."""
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
