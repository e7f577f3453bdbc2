"""Translates an ONNX graph into TensorFlow operations, since ONNX Runtime gives no gradient.

The translation only guides the white-box attack. ONNX Runtime still decides whether an example
fools the model. Start at `graph.py`, which walks the nodes. The functions for the operators are in
`tensors.py`, `layers.py`, `resizing.py` and `quantised.py`.
"""
