"""The planner, which finds the cheapest fleet for an access log and the origin's prices.

`planning.plan` is the entry point. `server_options`, `billing` and `inputs` describe the problem,
`search` solves it, `result` holds the answer, and `output` presents it.
"""
