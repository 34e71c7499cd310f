"""The data center in front of a web server or a bucket. It stores nothing, and has no catalog."""
