"""The studies of a scenario: `predict`, `simulate`, `compare` and `size`.

Each has a module of its own. `execution` carries out the simulation runs, and the other modules
turn the runs into results with intervals and notes.
"""
