"""Owns the models: counts queries, keeps the budget and batches across images."""
