"""Reads the preprocessing and the class names that a model carries, and returns them as a `Card`.

These become the defaults that the user's own card overrides. `timm_config.py`, `processors.py`
(transformers) and `litert.py` each read one library's description, and `objects.py` chooses the
reader for a PyTorch module in memory. Start with `timm_config.py`, which is the simplest.
"""
