"""Defines the networks that the package builds itself, and loads the built-in ones.

There are three groups:

- `built_in.py` loads the models that built-in cards name: those of `keras.applications`, and the
  Keras definitions in `slim.py` and `efficientnet_lite.py`.
- `resnet.py`, `vit.py` and `dinov2.py` run weights from timm and transformers without PyTorch. Read
  `pytorch_layers.py` first, on which they are built.
- `cifar10.py` has the paper's CIFAR-10 architectures, which are trained from scratch.
"""
