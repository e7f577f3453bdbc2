"""Threats, goals, attacks and their requests: the types that a user can bring too."""
