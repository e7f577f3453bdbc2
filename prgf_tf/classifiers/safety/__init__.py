"""Checks a model file, before it is loaded, for anything that runs code or reaches other files.

Each format has its own module, whose `check_...` functions raise `InputError` for an unsafe file.
The loaders in `formats/` call them unless the user gives `--unsafe_load`. Start with `refusal.py`
and `operations.py`, which the formats share.
"""
