"""The layouts in which logs are written, with a module for each family.

`layout` defines the interface that the text formats implement, and `detection` chooses among them.
"""
