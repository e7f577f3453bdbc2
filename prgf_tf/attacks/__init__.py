"""Holds the built-in attacks. Start with `catalogue.py`, which lists them and what each needs.

An attack is a generator for one image: it yields requests, receives the engine's replies, and never
touches a model. `scores/`, `labels/` and `white_box/` group the attacks by what they see of the
target, while `priors/` and `squares/` hold the code that they share.
"""
