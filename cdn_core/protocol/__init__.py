"""What the services say to each other: messages, tickets, URLs and keys."""
