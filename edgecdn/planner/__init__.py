"""From an access log and its prices to the cheapest fleet."""
