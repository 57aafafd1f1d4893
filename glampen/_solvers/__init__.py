"""Minimizers. They know no family or penalty by name."""
