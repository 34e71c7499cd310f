"""Small scenarios and geo databases with zones."""

from mmdb_writer import MMDBWriter
from netaddr import IPSet

import edgecdn


def zoned(zones, servers, **keys):
    """`zones` maps names to their keys, and `servers` maps a zone's name to its count of boxes."""
    box = {"storage": "200 MB", "streams": 8}
    tables = {
        "cluster.zones": [{"name": name, **own} for name, own in zones.items()],
        "cluster.fleet": [
            {"name": f"in-{zone}", "zone": zone, "count": count, **box}
            for zone, count in servers.items()
        ],
    }
    usual = {"catalog.contents": 2000, "traffic.load": 0.5}
    keys = {key.replace("__", "."): value for key, value in keys.items()}
    return edgecdn.load_scenario("isps", usual | tables | keys)


def geo_database(path, records, ip_version=6):
    writer = MMDBWriter(ip_version=ip_version, ipv4_compatible=ip_version == 6)
    for network, record in records.items():
        writer.insert_network(IPSet([network]), record)
    writer.to_db_file(str(path))
    return path
