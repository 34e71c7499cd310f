"""Draws the results of studies with Matplotlib."""
