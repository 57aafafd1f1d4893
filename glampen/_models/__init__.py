"""The entry points for a given design."""
