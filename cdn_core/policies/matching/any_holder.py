"""Matching: any available holder serves, as in the paper.

This module defines no hook, because the engine draws a holder at random when no module chooses one.
"""
