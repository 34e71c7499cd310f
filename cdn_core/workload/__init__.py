"""Who asks for what, when, and for how long."""
