"""The simulator, which drives the engine with a stream of requests in a compiled event loop.

`simulation.Simulation` is its interface. Requests come in batches: `event_queue` sorts the ends of
their services, and `loop` plays arrivals and ends in order of time. Where contents are cut,
`responses` plays each request as its slices.
"""
