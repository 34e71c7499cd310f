"""Presents a plan as sentences, as an HTML report and as a scenario file."""
