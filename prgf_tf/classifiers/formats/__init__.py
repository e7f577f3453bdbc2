"""One module for each form that a model comes in."""
