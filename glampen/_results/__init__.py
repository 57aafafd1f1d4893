"""What a user gets back, and saving it."""
