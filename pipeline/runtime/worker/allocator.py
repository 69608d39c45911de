"""Has glibc give memory back to the system.

By default each thread keeps a heap of its own, and blocks of up to 32 MB come from those heaps.
Batches and growing tables then leave holes that add a third to a busy worker's memory.
"""

import asyncio
import ctypes
import platform

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8  # From malloc.h.
_MEGABYTE = 1024 * 1024
_TRIM_EVERY = 15.0


def keep_heap_compact() -> None:
    """Call this before any thread starts. With another C library it does nothing."""
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_ARENA_MAX, 1)
        mallopt(_MMAP_THRESHOLD, 4 * _MEGABYTE)
        mallopt(_TRIM_THRESHOLD, 32 * _MEGABYTE)


async def trim_heap() -> None:
    """Keep giving back the holes that a backlog leaves, as glibc gives back only the heap's end."""
    is_glibc = platform.libc_ver()[0] == "glibc"
    while True:
        await asyncio.sleep(_TRIM_EVERY)
        if is_glibc:
            ctypes.CDLL(None).malloc_trim(0)
