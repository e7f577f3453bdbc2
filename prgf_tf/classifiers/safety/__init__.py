"""Checks, made before a model file is loaded, that it neither runs code nor reaches other files."""
