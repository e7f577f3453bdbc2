"""Turns a name, a file, an object or an address into a `Classifier`, and exports one again.

Start with `load_model` in `load.py`. It follows any cards (`card_files.py`) to the model's source,
and `sources.py` hands that source to the loader of its format.
"""
