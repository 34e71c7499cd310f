"""The coordinator's JSON API, its metrics and its dashboard."""
