"""What the coordinator serves over HTTP: contents, the API and the dashboard."""
