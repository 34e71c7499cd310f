"""The cache path that every service shares: open a source, and deliver its bytes to a viewer."""
