"""Refusing at once what will not fit in memory."""

import contextlib
import math
import os
from pathlib import Path

from nda.errors import InputError


def memory_limit() -> float:
    """The bytes that this process can have: the machine's, or its container's. inf if unknown."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with contextlib.suppress(ImportError):
        import resource

        if (most := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
            limits.append(most)
    return min(limits)


def require_memory(size: float, what: str) -> None:
    """Refuse work that needs more bytes than there are."""
    if size > (limit := memory_limit()):
        raise InputError(
            f"{what} would need about {size / 1e9:.3g} GB, and there are {limit / 1e9:.3g} GB. Use "
            "a smaller model, method='nested', or the workers of a cluster"
        )
