"""A surrogate made for a target: a backbone, and a head fitted to the target's scores."""
