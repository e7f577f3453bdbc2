"""The Classifier type: its card, preprocessing, batches and gradients."""
