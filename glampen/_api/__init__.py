"""The public calls that smooth and fill, and the reading of their arguments."""
