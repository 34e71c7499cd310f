"""The ways in which logs are written, and how to tell them apart."""
