"""What an edge keeps: its replicas on disk and in RAM, and the count of this month's bytes."""
