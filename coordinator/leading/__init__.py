"""Who leads a region, and the work that a leader does beside answering viewers."""
