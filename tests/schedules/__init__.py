"""Real coordinators under seeded faults, on a simulated clock and network. See `schedule.py`."""
