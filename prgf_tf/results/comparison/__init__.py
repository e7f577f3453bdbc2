"""Compares two attacks, audits or profiles, image by image."""
