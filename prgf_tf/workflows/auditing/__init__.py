"""Runs `prgf audit`, which measures robust accuracy at several ε as the worst of several attacks.

An audit has up to two *evaluations*, the white-box and the black-box one. Each consists of
*stages*, and a stage is one attack at one ε. Before an evaluation's figure counts, its attacks must
pass a *control*, which shows that they work on this very model. A *profile* is a set of audits, one
for each of several threats.

Start reading at `workflow.py`, and go on in this order:

- `options.py` declares what an audit can be asked.
- `planning.py` loads and checks the inputs, and `plan.py` says which stages a threat has.
- `loop.py` advances the audits, and minds the clock, the files and the progress.
- `audit_run.py` is one audit as a generator: the `control` package, and then `evaluation.py` once
  for each evaluation. `stages.py` decides which stage an image gets next.
- `judging.py`, `verifier.py` and `findings.py` check each adversarial example again, and turn the
  results into figures and warnings.
- `folder.py` and `profile.py` write the files.
"""
