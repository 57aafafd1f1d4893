"""Families and links: the loss as a function of the linear predictor."""
