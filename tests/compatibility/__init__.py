"""What releases offered and stored, and tests that today's code still honours it.

Nothing here imports an internal module, so the same code can question any version.
"""
