"""The origins whose contents are known in advance: generated contents, and a directory."""
