"""The data structures that several policies share. They make no decisions themselves."""
