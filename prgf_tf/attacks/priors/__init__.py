"""What an attack knows before it queries: surrogates' gradients, and likely patterns."""
