"""This package holds the attacks that use the target's own gradient. Only an audit runs them.

An audit takes one search for its threat, which decides every ε and finds the image's smallest:
`scout` for ℓ∞ and ℓ2, `sparse_ascent` for ℓ1, and `screen_and_refine` for pixels and patches.
`pgd` and `sparse_pgd` are independent attacks, with which it checks those searches.

Start with `oracle.py`, through which every attack sees the model, and go on to `scout.py`. These
terms are used throughout:

- A *correct class* is one that the attack must overtake. That is the label or, in a targeted
  attack, every class but the target class.
- The *margin* of any other class is its logit less the highest logit of a correct class. The model
  is fooled where some margin is positive.
- The *gap* of a class is how far it is behind on the clean image, which is its negated margin.
- A *candidate class* is one whose margin an attack tries to raise.
- *Softness* is the width of the sigmoid that replaces ReLU's derivative in the backward pass. At
  zero, the derivative is exact.
- A *point* is a flattened image.
"""
