"""Real services under seeded faults, on a simulated clock, network and disk. See `schedule.py`."""
