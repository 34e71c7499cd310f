"""Reproduces the table and the figures of the paper on which edgecdn is built."""
