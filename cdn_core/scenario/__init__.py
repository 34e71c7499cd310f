"""The scenario, which describes a CDN for the model, the simulator and the live cluster.

`schema` and the modules for its tables define the keys. `file` loads a scenario and applies
overrides, and `unused_keys` finds the keys that were set to no effect. The docstring of each key is
also its entry in the manual.
"""
