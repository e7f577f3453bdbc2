"""Reads the user's images and labels into a `Dataset`.

Start with `dataset.py`, which defines it. `sources.py` finds images on disk, `arrays.py` and
`streams.py` take them from Python, and `labelling.py` then gives them their labels and chooses
those that a run takes. Only `streams.py` needs TensorFlow to be imported.
"""
