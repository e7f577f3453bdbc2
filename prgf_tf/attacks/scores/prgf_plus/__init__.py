"""Implements `prgf_plus`, this project's own score-based attack. Start reading in `search.py`.

The first stage follows the surrogates for as long as that makes progress:

- `surrogate_search.py` runs transfer attacks, and decides when to stop.
- `small_images.py` goes on within the span of the surrogates' gradients, which `span.py` models.
- `large_images.py` goes on with fewer gradients, and ends with the search in `patchwork.py`.

The second stage learns the target's gradient from its replies:

- `state.py` holds the current perturbation, `search_objective.py` the function that is maximised,
  and `belief.py` the estimate of the gradient.
- `wave_search.py` makes large moves, which suit ordinary models.
- `basis_search.py` measures the gradient one basis vector at a time, which suits robust models.
"""
