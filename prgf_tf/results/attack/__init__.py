"""The results of one attack, and their description and report."""
