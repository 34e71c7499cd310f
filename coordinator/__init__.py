"""The coordinator: it routes a region's requests and moves its replicas."""
