"""Turns a model of any format into a `Classifier`, which maps images in [0, 1] to logits.

Start with `classifier.py`. A `Classifier` combines a `Network` (`network.py`), which is the model
as its file or server gives it, with a `Card` (`card.py`), which says how to prepare its input and
read its output. `loading/` builds classifiers, `gradients.py` differentiates surrogates,
`backward/` differentiates the target, and `fitting/` fits a surrogate to a target.
"""
