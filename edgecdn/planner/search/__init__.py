"""Finds the cheapest fleet, by replaying the log, or a sample of it, on candidate fleets."""
