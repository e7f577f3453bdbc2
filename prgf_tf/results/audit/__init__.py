"""Holds the results of audits and profiles, and makes their figures, gates and reports.

An audit measures a model's accuracy under one threat at a list of ε. It has a white-box and a
black-box *evaluation*, one for each kind of attacker. A profile is several audits of one model, one
for each threat.

Start with `records.py`, which says what is known of each image, and `figures.py`, which sums that
up. `audit.py` and `profile.py` have the public classes. `gates.py` parses the minimum accuracies
that a user asks for, and `verdict.py` judges them. `report.py` and `profile_report.py` assemble the
HTML pages from the remaining modules.
"""
