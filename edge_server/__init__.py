"""The edge server: a few stored contents, and one request at a time."""
