"""The WebSockets to the edges."""
