"""Query for query against traces of the authors' program."""

import json

import numpy as np
from PIL import Image

from prgf_tf import attack, load_model
from tests.helpers import FIXTURES

PARITY = FIXTURES / "parity"


def matches(expected, result):
    theirs, ours = np.array(expected["trace"]), np.array(result.trace)
    return (
        result.label == expected["label"]
        and (result.status == "success") == expected["success"]
        and ours[:, 0].tolist() == theirs[:, 0].tolist()
        and np.allclose(ours[:, 1], theirs[:, 1], rtol=0.02, atol=0)
    )


def test_at_least_95_percent_of_the_traces_match():
    target, surrogate = (load_model(PARITY / f"{name}.keras") for name in ("target", "surrogate"))
    traces = [json.loads(line) for line in (PARITY / "traces.jsonl").read_text().splitlines()]
    mismatches = []
    for expected in traces:
        run = attack(
            target,
            np.asarray(Image.open(PARITY / "images" / expected["image"])),
            surrogates=surrogate,
            rng="numpy",
            trace=True,
            max_queries=600,
            **{key: expected[key] for key in ("method", "norm", "dataprior", "fixed_const")},
        )
        if not matches(expected, run.results[0]):
            mismatches.append(expected)
    assert len(traces) == 78
    assert len(mismatches) <= 0.05 * len(traces), mismatches
