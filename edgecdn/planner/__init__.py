"""The planner, which finds the cheapest fleet for an access log and the origin's prices.

`planning.plan` is the entry point. `log` reads the log, and `settings` derives the cluster's
settings from it. `server_options`, `tariff`, `billing`, `quotas` and `inputs` describe the costs,
and `search` minimises them. `trials`, `uncertainties` and `caveats` say how far to trust the
answer. `deployment` readies its scenario, `result` holds it, and `output` presents it.
"""
