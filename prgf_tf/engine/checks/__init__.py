"""Looks for reasons, other than robustness, why an attack could fail or a figure could mislead.

A check is a function decorated with `core.finding.check`. It returns a `Finding` or None, and the
decorator turns that into a list and gives the finding the function's name. Users see these names,
so a check must not be renamed. A check either *flags* a problem, which makes the run unreliable,
or only *notes* something.

Start with `suite.py`, which runs the checks that precede an attack, and `model_probe.py`, through
which they query the target. The checks in `outcome.py`, `audit.py` and `hardening.py` judge
results instead, and are called by the code that produces those.
"""
