"""Holds the attacks that see only the target's decisions, and never a score.

`rays.py` and `hopskipjump.py` are published searches for the decision boundary, and `prgf_label/`
is this project's own. `grid_search.py` tries everyday changes, such as rotations and blur.
"""
