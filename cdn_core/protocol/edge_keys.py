"""Each edge's own key, `edge.WHO.PROOF`, which signs that edge's tickets and no others.

Every key is derived from the cluster token, so no key is stored. An edge that has the token derives
its own key, and an invited edge is given its key by the operator.
"""

import base64
import hmac
import re
from typing import NamedTuple

from cdn_core.errors import InputError
from cdn_core.protocol.tickets import Signer

_KEY = re.compile(r"edge\.([\w-]{2,600})\.[0-9a-f]{32}", re.ASCII)


class Identity(NamedTuple):
    name: str
    address: str = ""
    serial: str = ""
    """The address and the serial come from an invitation. An edge with the token has neither."""


def key_of(who: Identity, cluster: Signer) -> str:
    spelled = base64.urlsafe_b64encode(" ".join(who).encode()).decode().rstrip("=")
    return f"edge.{spelled}.{cluster.derive(spelled)}"


def identity_in(key: str) -> Identity:
    """Read the identity in an invitation's key, without verifying or ever quoting the key."""
    try:
        if match := _KEY.fullmatch(key):
            name, address, serial = base64.urlsafe_b64decode(match[1] + "==").decode().split(" ")
            if serial:
                return Identity(name, address, serial)
    except ValueError:
        pass
    raise InputError("--key: this is not a key from `edgecdn invite`; was all of it copied?")


def invited_by(header: str | None, cluster: Signer) -> Identity | None:
    """Return the edge whose key is in this Authorization field, if this cluster issued the key."""
    scheme, _, key = (header or "").partition(" ")
    try:
        who = identity_in(key)
    except InputError:
        return None
    is_genuine = scheme.lower() == "bearer" and hmac.compare_digest(key, key_of(who, cluster))
    return who if is_genuine else None
