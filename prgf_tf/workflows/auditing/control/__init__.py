"""Runs an audit's control, which shows on a few images that the attacks work on this very model.

A gradient can be useless for many reasons, and an attack that follows it reports a robust model. So
the control first looks for a useful way to take the gradient, and then puts it to the test.

Start reading at `verdict.py`, which runs the tests and decides. It draws on these modules:

- `workarounds.py` chooses how to take the gradient.
- `known_examples.py` makes images whose adversarial examples an attack must find.
- `hidden_decisions.py` looks for decisions in the model that the gradient does not see.
- `gradient_tests.py` measures a gradient for those three, by `measurements.py` and
  `boundary_lines.py`.
"""
