"""The output folder, its statistics and its report."""
