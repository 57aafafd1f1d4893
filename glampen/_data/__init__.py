"""The cells: checked, held in memory or in chunks, hidden for trials, and scored."""
