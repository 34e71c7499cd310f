"""Network namespaces that are joined only to each other. Making them needs root."""

import contextlib
import ctypes
import os
from pathlib import Path

from tests.system.commands import output_of

_NETWORK = 0x40000000
"""CLONE_NEWNET, which `os` has only from Python 3.12 on."""


class Namespace:
    def __init__(self, name):
        self.space = f"edgecdn-{os.getpid()}-{name}"

    def ip(self, *arguments):
        output_of("ip", "-n", self.space, *arguments)

    @contextlib.contextmanager
    def entered(self):
        """The sockets and the processes that this thread makes meanwhile are in the namespace."""
        with (
            Path("/proc/thread-self/ns/net").open() as before,
            Path("/run/netns", self.space).open() as inside,
        ):
            _enter(inside)
            try:
                yield
            finally:
                _enter(before)


def _enter(namespace):
    if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), _NETWORK):
        raise OSError(ctypes.get_errno(), "cannot enter a network namespace")


@contextlib.contextmanager
def joined(addresses):
    """Make each namespace, on one switch and with the addresses that are listed for it."""
    with contextlib.ExitStack() as cleanup:
        switch = Namespace("switch")
        for each in (switch, *addresses):
            output_of("ip", "netns", "add", each.space)
            cleanup.callback(output_of, "ip", "netns", "delete", each.space)
        switch.ip("link", "add", "hub", "up", "type", "bridge")
        for number, (host, own) in enumerate(addresses.items()):
            port = f"port{number}"
            switch.ip("link", "add", port, "type", "veth", "peer", "eth0", "netns", host.space)
            switch.ip("link", "set", port, "master", "hub", "up")
            for address in own:
                # Otherwise an IPv6 address is unusable while the kernel looks for a duplicate.
                host.ip("address", "add", address, "dev", "eth0", *["nodad"] * (":" in address))
            for device in ("lo", "eth0"):
                host.ip("link", "set", device, "up")
        yield
