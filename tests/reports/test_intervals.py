"""How often the 95% intervals of queries hold the true value.

`python -m tests.reports.test_intervals` prints the coverages for docs/results.md.
"""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from prgf_tf import Result, Run, attack, compare
from prgf_tf.results.statistics import (
    cost_difference_interval,
    mean_cost_interval,
    median_interval,
    paired_rate_interval,
)
from tests.helpers import linear_logits, random_images

OUTCOMES = Path(__file__).parents[2] / "docs" / "outcomes"
QUANTILES = (np.arange(100_000) + 0.5) / 100_000
SHAPES = {
    **{f"lognormal {s}": stats.lognorm(s, scale=200).ppf for s in (0.5, 1, 1.5, 2)},
    "gamma 0.3": stats.gamma(0.3, 1, 600).ppf,
    "Pareto 2": stats.pareto(2, scale=50).ppf,
    "mostly one query": lambda q: np.maximum(1, stats.lognorm(1, scale=50).ppf(q) * (q > 0.8)),
}


def kept_costs(path):
    """Returns each attacked image's cost, and whether it is a success."""
    kept = json.loads(path.read_text())
    rows = [dict(zip(kept["columns"], row, strict=True)) for row in kept["rows"]]
    attacked = [r for r in rows[: kept["finished"]] if r["status"] in ("success", "failure")]
    return {r["image"]: r["queries"] if r["status"] == "success" else None for r in attacked}


def real_costs(pattern="*.json"):
    cells = map(kept_costs, sorted(OUTCOMES.glob(pattern)))
    return [np.array([queries for queries in cell.values() if queries]) for cell in cells]


def real_pairs(pattern="*resnet18*.json"):
    """Returns the costs of each cell beside the next one's. A failure costs the budget."""
    cells = [kept_costs(path) for path in sorted(OUTCOMES.glob(pattern))]
    return [
        np.array([[a[image] or 3000, b[image] or 3000] for image in a if image in b])
        for a, b in zip(cells, cells[1:], strict=False)
    ]


def made_up_pairs(costs):
    """Returns them beside costs of about half the size, which are correlated with them."""
    noise = np.exp(np.random.default_rng(0).normal(0, 0.5, len(costs)))
    return np.minimum(10_000, np.stack([costs, costs * noise / 2], axis=1))


def coverage(interval, truth, population, count, samples):
    drawn = np.random.default_rng(0).choice(population, (samples, count))
    return np.mean([low <= truth <= high for low, high in map(interval, drawn)])


def of_mean(costs, count, samples, budget=np.inf):
    return coverage(lambda c: mean_cost_interval(c, budget), costs.mean(), costs, count, samples)


def of_median(costs, count, samples):
    return coverage(median_interval, np.median(costs), costs, count, samples)


def of_difference(pairs, count, samples, budget=10_000):
    truth = np.mean(pairs[:, 0] - pairs[:, 1])
    return coverage(lambda p: cost_difference_interval(p, budget), truth, pairs, count, samples)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_intervals_cover_skewed_costs_at_the_fewest_images_that_get_one(shape):
    costs = SHAPES[shape](QUANTILES)
    assert of_mean(costs, 25, 300) >= 0.9
    assert of_difference(made_up_pairs(costs), 25, 300) >= 0.9
    assert of_median(costs, 6, 300) >= 0.9


def test_the_intervals_cover_real_costs():
    for costs in real_costs("*table2_row1[48].json"):
        assert of_mean(costs, 25, 200, budget=3000) >= 0.9
        assert of_median(costs, 30, 200) >= 0.9
    for pairs in real_pairs("*table4_row1[135].json"):
        assert of_difference(pairs, 25, 200, budget=3000) >= 0.9


def test_many_normal_values_get_nearly_the_normal_interval():
    values = np.random.default_rng(0).normal(100, 30, 4000).clip(1)
    expected = stats.norm.interval(0.95, values.mean(), stats.sem(values))
    assert mean_cost_interval(values) == pytest.approx(expected, abs=0.3)
    ranks = stats.quantile_test(values).confidence_interval()
    assert median_interval(values) == list(ranks)


@pytest.mark.parametrize("count", [100, 200, 400])
@pytest.mark.parametrize("size", [1, 0.2])
def test_a_small_loss_is_seldom_ruled_out(count, size):
    """Two points are lost, in whole images or in shares of draws, and nothing is gained."""
    lows = [
        paired_rate_interval(-size * (np.arange(count) < lost))[0] for lost in range(count // 4)
    ]
    chances = stats.binom.pmf(range(len(lows)), count, 0.02 / size)
    assert chances[np.array(lows) > -0.02].sum() <= 0.025


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_few_successes_get_no_interval():
    options = {"method": "square", "epsilon": 4, "max_queries": 100}
    run = attack(linear_logits, random_images(30), **options)
    assert run.summary["successes"] == 30
    low, high = run.summary["mean_queries_interval"]
    assert low < run.summary["mean_queries"] < high

    few = attack(linear_logits, random_images(5), **options)
    assert few.summary["mean_queries_interval"] is few.summary["median_queries_interval"] is None
    assert compare(few, few)["cost"]["interval"] is None

    slower = [Result(**vars(r) | {"queries": r.queries + 1}) for r in run.results]
    low, high = compare(run, Run(slower, run.summary))["cost"]["interval"]
    assert 0 < low < 1 < high


if __name__ == "__main__":
    made_up = [shape(QUANTILES) for shape in SHAPES.values()]
    for count in (6, 25, 100):
        found = {"median": [of_median(c, count, 1000) for c in made_up + real_costs()]}
        if count >= 25:
            found["mean"] = [of_mean(c, count, 1000) for c in made_up]
            found["mean"] += [of_mean(c, count, 400, 3000) for c in real_costs()]
            found["difference"] = [of_difference(made_up_pairs(c), count, 1000) for c in made_up]
            found["difference"] += [of_difference(p, count, 400, 3000) for p in real_pairs()]
        for name, shares in found.items():
            simulated, real = shares[: len(SHAPES)], shares[len(SHAPES) :]
            print(count, name, *simulated, "real:", min(real), flush=True)
