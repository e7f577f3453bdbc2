"""What an attack knows before it queries: surrogate gradients and a smooth subspace."""
