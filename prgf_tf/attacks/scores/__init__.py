"""Methods that see the target's scores, and the surrogates' gradients."""
