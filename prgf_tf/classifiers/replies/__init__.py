"""Turns whatever a model returns into one logit for each class.

Start at `outputs.py`, which finds the scores among a model's outputs and wraps them as a `Reply`.
`score_format.py` then works out whether they are logits, probabilities or labels, and converts
them. `top_k.py` deals with replies that list only the best classes.
"""
