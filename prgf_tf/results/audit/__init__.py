"""The results of an audit or a profile, and their figures, gates and reports."""
