"""The paper's tables and figures, and the ranking of methods."""
