"""The only code that touches Numba's internals.

The rest of the project uses these modules to compile functions (`jit`), to pass state to them
(`bundle` and `column`) and to call them by address (`pointers`).
"""
