"""The cells: checked, labelled, held in memory or in chunks, and dealt into folds."""
