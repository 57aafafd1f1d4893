"""Filling: variables, a trial of candidates on hidden cells, and their blend."""
