"""Ports for the servers that tests start, and for addresses at which nothing answers."""

import atexit
import contextlib

from edgecdn.live.ports import reserved_port

_reservations = contextlib.ExitStack()
atexit.register(_reservations.close)


def free_port():
    """A port that the kernel gives to no other socket until the tests end."""
    return _reservations.enter_context(reserved_port())
