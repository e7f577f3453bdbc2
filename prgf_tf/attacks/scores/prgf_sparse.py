"""Implements `prgf_sparse`, this project's own attack on a few pixels, a patch, or ℓ1.

It is a random search over painted squares, at one query a proposal. Surrogates are optional, and
make a share of the proposals that grows with how well they predict the target. In ℓ1, whole pixels
are painted and then projected into the ball.
"""

import itertools

import numpy as np

from prgf_tf.attacks.squares.painter import Squares
from prgf_tf.attacks.squares.random_search import Candidate, RandomSearch
from prgf_tf.attacks.squares.surrogate_proposer import SurrogateProposer
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, Step

_MAX_ATTEMPTS = 20  # to find a proposal that is new; a tiny mask may leave none
_MAX_SURROGATE_ATTEMPTS = 2  # only the first attempts may use the surrogates, which take time


def prgf_sparse(problem: Problem) -> Asking[None]:
    """Attacks one image."""
    search = RandomSearch(problem)
    proposer = None
    if problem.surrogates:
        proposer = yield from SurrogateProposer.create(problem, search)
    for query in itertools.count():
        squares, surrogate_logits = yield from _next_proposal(problem, search, proposer, query)
        evaluation = yield Step(search.painter.paint_within_threat(squares)[None])
        candidate = Candidate(squares, evaluation.logits, evaluation.loss, surrogate_logits)
        if proposer is not None and surrogate_logits is not None:
            proposer.update_trust(candidate)
        search.update(candidate)


def _next_proposal(
    problem: Problem, search: RandomSearch, proposer: SurrogateProposer | None, query: int
) -> Asking[tuple[Squares, np.ndarray | None]]:
    """Returns squares that have not been queried yet, if it can find any.

    If the surrogates proposed them, their logits for that image come too.
    """
    for attempt in range(_MAX_ATTEMPTS):
        if (
            proposer is not None
            and attempt < _MAX_SURROGATE_ATTEMPTS
            and problem.rng.random() < proposer.proposal_probability(query)
        ):
            squares, surrogate_logits = yield from proposer.propose(query)
        else:
            squares = search.propose(query, search.painter.uniform_weights)
            surrogate_logits = None
        if search.register_if_new(squares):
            break
    return squares, surrogate_logits
