"""Results, and their figures, comparisons, gates and pages. Nothing here needs TensorFlow."""
