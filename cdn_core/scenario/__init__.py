"""The scenario: its schema, its file, and the units that people type."""
