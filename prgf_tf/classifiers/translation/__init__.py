"""An ONNX graph as TensorFlow operations, for its gradient. ONNX Runtime gives all verdicts."""
