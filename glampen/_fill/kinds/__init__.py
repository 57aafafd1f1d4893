"""The kinds of variable. Each turns its values into plain numbers, its channels, and back."""
