"""Turns each form that a model comes in into a `Network`, a function from a batch to scores.

`loading/load.py` recognises the form, and calls `callables.py` for a Python object, `pretrained.py`
for the files of timm, transformers or KerasHub, or the module named after the file format. The
`torch_...` modules bridge PyTorch to TensorFlow. Start with `callables.py`, and go on to
`keras_models.py` or `torch_modules.py`.
"""
