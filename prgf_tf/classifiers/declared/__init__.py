"""The preprocessing that a model carries, as the keys of a card."""
