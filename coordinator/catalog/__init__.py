"""The first step of a request: looking up the version of a content that may answer it."""
