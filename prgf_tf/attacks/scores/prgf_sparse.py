"""This project's own attack on pixels, patches and ℓ1: a random search that surrogates guide."""

import itertools

from prgf_tf.attacks.squares.prior import Prior
from prgf_tf.attacks.squares.random_search import RandomSearch
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, Step


def prgf_sparse(problem: Problem) -> Asking[None]:
    search = RandomSearch(problem)
    prior = (yield from Prior.of(problem, search)) if problem.surrogates else None
    for query in itertools.count():
        if prior and problem.rng.random() < prior.share(query):
            squares, foretold = yield from prior.propose(query)
        else:
            squares, foretold = search.propose(query, search.painter.evenly), None
        found = yield Step(search.painter.allowed(squares)[None])
        if prior:
            prior.learn(foretold, found.logits, is_kept=found.loss > search.loss)
        search.learn(squares, found.loss)
