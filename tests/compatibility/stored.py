"""Copying a region's state out of Redis and back, and reading it through the API."""

_COUNTERS = (
    *("requests", "edge_served", "losses", "losses_by_reason", "virtual_losses", "origin_copies"),
    *("peer_copies", "placement_copies", "failed_copies", "unclaimed_tickets", "abandoned"),
    *("mean_hold_seconds", "mean_service_seconds"),
)


def dump(redis):
    """Yield the commands that write the state again, since Redis's dumps depend on its version.

    A key that expires is left out, because it would be gone before any upgrade.
    """
    for key in sorted(key for key in redis.keys() if redis.ttl(key) == -1):  # noqa: SIM118
        match redis.type(key):
            case "string":
                yield ["SET", key, redis.get(key)]
            case "hash":
                yield from (["HSET", key, *pair] for pair in sorted(redis.hgetall(key).items()))
            case "zset":
                members = redis.zrange(key, 0, -1, withscores=True)
                yield from (["ZADD", key, score, member] for member, score in members)
            case kind:
                raise ValueError(f"{key} is a {kind}, which cannot be recorded yet")


def state(services):
    stats, contents = services.api("stats"), services.api("contents")["items"]
    return {
        "counters": {name: stats[name] for name in _COUNTERS},
        "policy": services.api("policy"),
        "lrl": [entry["id"] for entry in services.api("lrl")["items"]],
        "losses": {content["id"]: content["losses"] for content in contents},
        "digests": {content["id"]: content["digest"] for content in contents},
        "placement": services.placement(),
    }
