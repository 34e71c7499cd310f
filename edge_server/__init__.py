"""The edge server: it stores what it is told to, and serves as many requests as it has streams."""
