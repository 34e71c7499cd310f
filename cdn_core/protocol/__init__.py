"""What the services say to each other: messages, tickets, keys and digests."""
