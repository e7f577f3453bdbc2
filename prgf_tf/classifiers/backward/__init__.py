"""This package computes useful gradients of a model, also where its own are hidden or misleading.

It rebuilds the model's graph with the same forward pass and a different backward pass. Start with
`target_gradient.py`, which answers the white-box attacks' requests, and `ascent_graph.py`, which
takes several of their steps in one call. Beneath those:

- `inlining.py` rebuilds a graph operation by operation, so that any of them can be replaced.
- `rewriting.py` uses that to bridge whatever cuts the target's gradient.
- `decisions.py` gives votes, gates and other discrete decisions a gradient, in any framework.
  `decision_operations.py` says what it needs from one, and `graph_decisions.py` supplies that for
  TensorFlow.
- `softening.py` smooths ReLU's derivative, and makes a surrogate's gradient transfer better.
"""
