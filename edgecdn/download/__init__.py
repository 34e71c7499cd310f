"""`edgecdn get`, which downloads a content from many holders at once and checks each slice.

It is part of the small install, so it imports only the libraries that an edge has.
"""
