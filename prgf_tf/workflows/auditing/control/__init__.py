"""Finds a useful gradient, and shows on the audited model that the attacks work."""
