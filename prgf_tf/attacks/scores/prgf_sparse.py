"""This project's own attack on pixels, patches and ℓ1: a random search that surrogates guide."""

import itertools

from prgf_tf.attacks.squares.prior import Prior
from prgf_tf.attacks.squares.random_search import Candidate, RandomSearch
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, Step

_MOST_REPEATS = 20  # proposals in a row that were asked before; a tiny mask may leave no other


def prgf_sparse(problem: Problem) -> Asking[None]:
    search = RandomSearch(problem)
    prior = (yield from Prior.of(problem, search)) if problem.surrogates else None
    for query in itertools.count():
        for repeat in range(_MOST_REPEATS):
            if prior and repeat < 2 and problem.rng.random() < prior.share(query):
                squares, foretold = yield from prior.propose(query)
            else:
                squares, foretold = search.propose(query, search.painter.evenly), None
            if search.is_new(squares):
                break
        found = yield Step(search.painter.allowed(squares)[None])
        new = Candidate(squares, found.logits, found.loss, foretold)
        if prior and foretold is not None:
            prior.learn(new)
        search.learn(new)
