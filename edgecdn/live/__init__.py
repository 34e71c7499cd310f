"""Running a whole cluster on this machine."""
