"""Turns a scenario into requests: which content is asked for, when, and for how long.

`demand` gives each content's popularity and size, and `stream` draws or replays the requests. The
simulator and loadgen both use them, so a seed gives both the same traffic.
"""
