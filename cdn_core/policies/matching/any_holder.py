"""Matching: any available holder, as in the paper. The engine draws one if no part chooses."""
