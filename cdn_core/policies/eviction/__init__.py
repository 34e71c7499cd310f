"""The eviction rules, which choose the replicas that make room for a new one.

`value` eviction depends on the preset's estimates, so it is in `recommended`.
"""
