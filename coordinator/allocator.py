"""Having the C library give large blocks of memory back as soon as they are freed."""

import ctypes
import platform

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_LARGE_BYTES = 2**20
"""A smaller block is reused, which costs less than mapping it anew."""


def return_large_blocks() -> None:
    """glibc otherwise learns to keep blocks of up to 32 MB, in a separate heap for each thread.

    Work on a long catalog frees many arrays of that size, which would all stay resident.
    """
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, _LARGE_BYTES)
        mallopt(_M_TRIM_THRESHOLD, 4 * _LARGE_BYTES)
