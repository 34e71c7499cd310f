"""Answering viewers at `/content` and `/relay`, as the leader or as a follower."""
