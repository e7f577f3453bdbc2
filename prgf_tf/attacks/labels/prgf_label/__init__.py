"""Implements `prgf_label`, this project's own label-only attack. Start reading in `search.py`.

The attack keeps a ray from the clean image to the decision boundary (`ray.py`). `first_ray.py`
finds one that fools the target, and `search.py` turns it until the boundary lies within ε. Both
draw their random directions from `patterns.py`.
"""
