"""The way back through a model: its graph rebuilt, with substitutes for what hides a gradient."""
