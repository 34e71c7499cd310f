"""The recommended preset, which stores a replica only where it should save more than it costs.

- `demand_forecast` predicts each content's share of the requests.
- `congestion` measures how often each server is full.
- `server_speed` tells which servers are faster for a viewer, where responses are not paced.
- `replica_value` turns all that into the requests that a replica saves.
- `zone_demand` estimates each zone's share of a content's requests.
- `zone_value` adds what a replica saves by being in its viewers' own zone.
- `risk_matching` serves each request from the holder that can best spare a stream.
- `placement_search` finds the server on which a new replica gains most over its victims.
- `copy_budget` limits and prices the copies from peers.
- `scan_guard` limits what contents that were asked for only once may evict.
- `value_rule` decides which copies to make, after losses and after hits.
- `proactive_replication` copies a content that is about to run out of available holders.
- `localising` keeps a content in a zone that asks for it, while another zone sends it.
- `promotion` copies a content from slow servers to a faster one.
- `flood_recovery` forgets the congestion of a flood that has ended.

These modules count time in requests. A *round* is as many requests as the fleet has streams.
"""
