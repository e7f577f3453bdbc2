"""The report of one attack or several."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from prgf_tf.attacks.catalogue import BUILT_IN
from prgf_tf.core.goal import Label
from prgf_tf.core.threats import saved_threat
from prgf_tf.results.attack.records import AttackResults
from prgf_tf.results.blocks import (
    Block,
    Chart,
    Facts,
    Heading,
    Paragraph,
    Section,
    Span,
    quiet,
    strong,
)
from prgf_tf.results.fits import describe_fit
from prgf_tf.results.html import as_page
from prgf_tf.results.names import class_name, describe_goal, describe_sources
from prgf_tf.results.page_parts import (
    INTERVALS,
    PROBLEMS,
    gallery,
    numbered_curve,
    provenance_blocks,
    query_point,
    query_ticks,
    saved_picture,
    see_problems,
    warning_blocks,
)
from prgf_tf.results.result import Result
from prgf_tf.results.saved_files import GALLERY_SIZE
from prgf_tf.results.statistics import describe

_LISTED = 50  # errors, and as many failures
_FEWEST_PICTURES = 3
_CURVE_POINTS = 200


def render_report(runs: Sequence[AttackResults]) -> str:
    """Returns `report.html`."""

    def heading(run: AttackResults) -> list[Block]:
        return [Heading(f"{_method(run)}: {_name(run)}", 3)] if len(runs) > 1 else []

    def for_each(blocks_of: Callable[[AttackResults], Sequence[Block]]) -> list[Block]:
        return [block for run in runs for block in (*heading(run), *blocks_of(run))]

    pictures = max(_FEWEST_PICTURES, GALLERY_SIZE // len(runs))
    blocks = [
        Heading("Robustness report", 1),
        *(Section([*heading(run), *_verdict(run), _threat_model(run)], "verdict") for run in runs),
        Heading("Success against queries"),
        "The share of attacked images that were fooled within a given number of queries. The "
        "earlier a curve rises, the cheaper the attack.",
        success_chart(runs),
        Heading("Figures"),
        quiet(INTERVALS),
        *for_each(lambda run: [_figures(run)]),
        Heading("Examples"),
        *for_each(lambda run: [_gallery(run, pictures)]),
        Heading("Failures, errors and warnings", anchor=PROBLEMS),
        *for_each(_problems),
        Heading("Command and versions"),
        *for_each(lambda run: provenance_blocks(run.summary)),
    ]
    return as_page(runs[0].settings["model"], blocks)


def success_chart(runs: Sequence[AttackResults]) -> Chart:
    """Returns each run's success rate against the logarithm of the queries."""
    ticks = query_ticks(max(run.settings["max_queries"] for run in runs))
    curves, legend = [], []
    for number, run in enumerate(runs):
        queries = np.sort([result.queries for result in run.results if result.status == "success"])
        budgets = np.unique(np.geomspace(1, run.settings["max_queries"], _CURVE_POINTS).round())
        rates = np.searchsorted(queries, budgets, side="right") / max(1, run.summary["attacked"])
        points = [query_point(*pair, ticks) for pair in zip(budgets, rates.tolist(), strict=True)]
        curve, entry = numbered_curve(number, points, f"{_method(run)} {_name(run)}")
        curves.append(curve._replace(shape="steps"))
        legend.append(entry)
    return Chart("Success rate against the number of queries", "queries", ticks, curves, legend)


def _name(run: AttackResults) -> str:
    return run.folder.resolve().name if run.folder else ""


def _method(run: AttackResults) -> str:
    attack = BUILT_IN.get(run.settings["method"])
    return attack.title if attack else run.settings["method"]


def _class(run: AttackResults, label: Label | None) -> str | None:
    return class_name(run.summary, run.results, label)


def _verdict(run: AttackResults) -> list[Block]:
    summary = run.summary
    if not summary["attacked"]:
        counts = (
            " {misclassified} were misclassified to begin with, and {errors} ended in an error."
        )
        return [Paragraph([strong("No verdict: no image was attacked."), counts.format(**summary)])]
    fooled = (
        f"The attack fooled {run.settings['model']} on {summary['successes']} of "
        f"{summary['attacked']} images ({describe(summary, 'success_rate', False)})."
    )
    cost = ""
    if summary["successes"]:
        unit = "query" if summary["median_queries"] == 1 else "queries"
        cost = f" Half of those took at most {describe(summary, 'median_queries', False)} {unit}."
    blocks: list[Block] = [Paragraph([strong(fooled), cost])]
    if not summary["reliable"] or summary["errors"]:
        blocks.append(see_problems("This is no evidence of robustness:", "warnings and errors"))
    elif summary["failures"]:
        others = (
            f"The other {summary['failures']} withstood this attack and budget. A stronger attack "
            "may still change them: "
        )
        blocks.append(Paragraph([others, Span("prgf audit", "code"), " is the stronger test."]))
    return blocks


def _threat_model(run: AttackResults) -> Paragraph:
    summary, settings, threat = run.summary, run.settings, saved_threat(run.settings)
    if threat.is_everyday:
        return _everyday_change(run)
    access = "sends images and sees the model's scores, never its weights. Each image sent"
    if "way" in settings:
        access = "has the model's weights. Each gradient"
    allowed = threat.describe(settings["epsilon"], settings["image_shape"])
    eight_bit = ", for an 8-bit image" if settings["quantize"] else ""
    sees_labels = settings.get("traits", {}).get("labels_only") or summary["median_fooled_at"]
    guides = ", ".join(settings["surrogates"])
    guided = f", guided by the attacker's own copy of {guides}" if guides else ""
    sentences = [
        f"The attacker {access} is one query, and {settings['max_queries']:,} are allowed for each "
        "original.",
        f"It may {allowed} ({threat.symbol}, ε = {settings['epsilon']:.4g}).",
        f"The attacker wins when {describe_goal(summary, run.results)}{eight_bit}.",
        describe_sources(summary, run.results),
        "It sees labels only." if sees_labels else None,
        f"The method is {_method(run)}{guided}.",
        *describe_fit(summary["fit"]),
    ]
    return Paragraph([strong("Threat model."), " ", " ".join(filter(None, sentences))])


def _everyday_change(run: AttackResults) -> Paragraph:
    settings, threat = run.settings, saved_threat(run.settings)
    change = threat.describe(settings["epsilon"], settings["image_shape"])
    sentences = [
        f"Each image is tried with up to {change},",
        f"until {describe_goal(run.summary, run.results)}.",
        f"Each try is one query, and {settings['max_queries']:,} are allowed for each original.",
        describe_sources(run.summary, run.results),
    ]
    return Paragraph([strong("The change."), " ", " ".join(filter(None, sentences))])


def _figures(run: AttackResults) -> Facts:
    summary, successes = run.summary, run.summary["successes"]
    rows: list[tuple[object, object]] = [
        ("Clean accuracy", describe(summary, "clean_accuracy")),
        ("Accuracy under this attack", describe(summary, "robust_accuracy")),
        ("Success rate", describe(summary, "success_rate")),
        ("Mean queries of a success", describe(summary, "mean_queries")),
        ("Median queries of a success", describe(summary, "median_queries")),
        ("Still adversarial as a PNG", f"{summary['png_successes']} of {successes}"),
    ]
    if (held := summary["held_successes"]) is not None:
        rows.append(("Still adversarial in most fresh draws", f"{held} of {successes}"))
    images = (
        "{attacked} attacked, {misclassified} skipped as already misclassified, "
        "{errors} with an error"
    )
    cost = f"{summary['total_queries']:,} in {summary['seconds']:.0f} s"
    return Facts(
        [*rows, ("Images", images.format(**summary)), ("All evaluations of the model", cost)]
    )


def _gallery(run: AttackResults, count: int) -> Block:
    pictures = (
        saved_picture(
            run.folder,
            result.image,
            result.output,
            remark=f"queries: {result.queries}",
            before=f"Original: {_class(run, result.label)}",
            after=f"Adversarial: {_class(run, result.prediction)}",
        )
        for result in run.results
        if result.status == "success"
    )
    return gallery(list(itertools.islice(filter(None, pictures), count)))


def _problems(run: AttackResults) -> list[Block]:
    def listing(title: str, status: str, describe_one: Callable[[Result], object]) -> list[Block]:
        results = [result for result in run.results if result.status == status]
        rows = [(result.image, describe_one(result)) for result in results[:_LISTED]]
        cut = f"; these are the first {len(rows)}" if len(results) > len(rows) else ""
        return [f"{title}: {len(results)}{cut}.", Facts(rows)] if results else []

    def describe_failure(result: Result) -> str:
        text = f"{_class(run, result.label)}, after {result.queries} queries"
        if result.fooled_at:
            text += f"; it was fooled at a distance of {result.fooled_at:.3g}"
        return f"{text}: {result.warning}" if result.warning else text

    blocks = warning_blocks(run.summary["warnings"])
    blocks += listing("Errors", "error", lambda result: result.message)
    blocks += listing("Images on which the attack failed", "failure", describe_failure)
    return blocks or ["None."]
