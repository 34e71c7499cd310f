"""Bytes on a disk: files that never block the event loop, checked blocks, and downloads."""
