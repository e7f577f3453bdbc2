"""Makes a surrogate for a target that has classes of its own.

A public network is the backbone, and a linear head is fitted from its features to the target's
logits. Start with `fit.py`, which queries the target, and `head.py`, which has the regression.
`head_updater.py` then corrects the head from the queries of each image's attack.
"""
