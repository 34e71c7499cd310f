"""Reads a log for a plan, and works out the settings under which a cluster would serve it.

`reading` drives the steps. `query_survey` keeps a sample of the queries, `parameters` judges which
of their parameters matter, and `query_rules` and `store_rules` write the `[[catalog.rules]]`.
`viewer_rate` finds how fast viewers download.
"""
