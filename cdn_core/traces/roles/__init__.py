"""Decides the role of each column of a log.

A role is what a column holds: the time, the content's id, the bytes sent, the status and so on.
`Layout.records` lists them all. `assignment` is the entry point.
"""
