"""An example policy, which stores a content only once it has been asked for twice.

The holder with the most free streams serves, and the replica with the fewest hits for its age is
evicted.
"""

import math

from edgecdn import policy as cdn


class Notes(cdn.Memory):
    requests = cdn.per_content(int)
    replicas = cdn.per_replica(hits=int, stored_at=float)


def on_request(st, own, c):
    own.requests[c] += 1


def on_stored(st, own, r):
    own.replicas[r].hits, own.replicas[r].stored_at = 1, cdn.now(st)


def on_hit(st, own, r):
    own.replicas[r].hits += 1


def choose(st, own, c):
    best, most = cdn.NOBODY, 0
    for holder in cdn.available_holders(st, c, 8):
        if cdn.free_streams(st, holder.server) > most:
            best, most = holder.replica, cdn.free_streams(st, holder.server)
    return best


def admit(st, own, c):
    return own.requests[c] >= 2


def victim(st, own, s):
    worst, least = cdn.NOBODY, math.inf
    for r in cdn.sample(st, s, 16):
        rate = own.replicas[r].hits / (cdn.now(st) - own.replicas[r].stored_at + 1)
        if rate < least:
            worst, least = r, rate
    return worst
