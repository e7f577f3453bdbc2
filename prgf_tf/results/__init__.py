"""Holds the results of attacks and audits, and turns them into figures, verdicts and reports.

A *figure* is a measured number, such as an accuracy, and a *gate* is a check that fails a CI job.
Nothing in this package imports TensorFlow, so finished runs can be read and compared without it.

Start with `result.py` for one attack, `audit/records.py` for an audit, and `api.py` for the public
`compare` and `report`. `verdict.py` says what any gate needs. Whatever is shown to a user is first
a list of the blocks in `blocks.py`, which `rendering.py` turns into text, Markdown or HTML.
"""
