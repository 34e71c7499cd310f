"""Carries out simulation runs: chooses their lengths, measures them and spreads them over cores."""
