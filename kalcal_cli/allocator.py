"""The C library's allocator, tuned for work that needs the same arrays at every step."""

import ctypes
from contextlib import suppress


def keep_freed_memory() -> None:
    """Glibc hands each step's arrays back to the system, which then has to map them in again."""
    trim_threshold, mmap_threshold = -1, -3  # of malloc.h
    with suppress(OSError, AttributeError):
        for option, size in ((trim_threshold, 1 << 26), (mmap_threshold, 1 << 23)):
            ctypes.CDLL("libc.so.6").mallopt(option, size)
