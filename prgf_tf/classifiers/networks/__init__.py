"""Keras definitions of the networks that Keras itself does not ship."""
