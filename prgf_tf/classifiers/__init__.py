"""Turns cards, files, handles and addresses into one Classifier type."""
