"""From logits, probabilities or top-k lists to one form."""
