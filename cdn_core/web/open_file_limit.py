"""The process's limit on open files, and how it is shared out.

Clients' connections get a little less than half. The rest is for what serving them takes: files,
and connections to the origin, to other services and to Redis.
"""

import contextlib
import logging
import os
import resource

log = logging.getLogger(__name__)

_MAX_CONNECTIONS = 50_000
"""This bounds the memory of connections where descriptors are plentiful."""
_FEWEST_CONNECTIONS = 8
_ALWAYS_OPEN = 32
"""An idle service has about so many descriptors open."""
_LOW_LIMIT = 4096


def raise_file_limit() -> None:
    """Each connection takes a descriptor, and the usual soft limit is 1,024 or less."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    for wanted in (hard, 2**16, 10_240):
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
            return


def file_limit() -> int:
    soft = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    return 2**31 if soft == resource.RLIM_INFINITY else soft


def most_connections() -> int:
    """How many clients may be connected at once."""
    return max(_FEWEST_CONNECTIONS, min(file_limit() // 2 - _ALWAYS_OPEN, _MAX_CONNECTIONS))


def most_unused_connections() -> int:
    """How many outgoing connections an HTTP client may keep for later requests."""
    return file_limit() // 16


def spare_duplicate(descriptor: int) -> int | None:
    """Duplicate a descriptor, or return None if half of all descriptors are in use."""
    with contextlib.suppress(OSError):
        # The kernel gives out the lowest number that is free.
        if (duplicate := os.dup(descriptor)) < file_limit() // 2:
            return duplicate
        os.close(duplicate)
    return None


def warn_if_low() -> None:
    if file_limit() < _LOW_LIMIT:
        log.warning(
            "the open-file limit is low, so further clients will wait for a connection;"
            " raise it with ulimit -n, or with LimitNOFILE under systemd",
            extra={"open_files": file_limit(), "connections": most_connections()},
        )
