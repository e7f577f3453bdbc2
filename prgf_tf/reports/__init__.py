"""Results, their statistics and their pages."""
