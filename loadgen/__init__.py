"""An open-loop load generator: it sends on schedule, however the cluster answers."""
