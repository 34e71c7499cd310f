"""The matching rules, which choose the available holder that serves a request.

`risk` matching depends on the preset's estimates, so it is in `recommended`.
"""
