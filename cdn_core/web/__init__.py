"""The network plumbing that the services share: listening, TLS, requests and responses."""
