"""Builds `report.html` for one attack, or for several whose curves share a chart."""

from collections.abc import Callable, Sequence

import numpy as np

from prgf_tf.attacks.catalogue import BUILT_IN
from prgf_tf.core.goal import Label
from prgf_tf.core.threats import saved_threat
from prgf_tf.results.blocks import (
    Block,
    Chart,
    Facts,
    Heading,
    Paragraph,
    Picture,
    Section,
    Span,
    join_sentences,
    small_print,
    strong,
)
from prgf_tf.results.page_parts import (
    INTERVALS_NOTE,
    PROBLEMS_ANCHOR,
    gallery,
    numbered_curve,
    provenance_blocks,
    query_point,
    query_ticks,
    saved_picture,
    see_problems,
    warning_blocks,
)
from prgf_tf.results.rendering import as_page
from prgf_tf.results.result import AttackResults, Result
from prgf_tf.results.saved_files import GALLERY_SIZE
from prgf_tf.results.statistics import describe_figure
from prgf_tf.results.wording import (
    class_name,
    describe_fit,
    describe_goal,
    describe_source_classes,
)

_MOST_LISTED = 50  # A page lists up to so many errors and so many failures, and counts the rest.
_FEWEST_PICTURES = 3  # Runs on one page share the gallery, but each may show at least so many.
_CURVE_POINTS = 200  # More would give finer steps in the chart, and a larger page.


def render_report(runs: Sequence[AttackResults]) -> str:
    """Returns the HTML page of the runs. Where there are several, each section has all of them."""

    def heading(run: AttackResults) -> list[Block]:
        if len(runs) == 1:
            return []
        return [Heading(f"{_method_title(run)}: {_folder_name(run)}", level=3)]

    def for_each_run(blocks_of: Callable[[AttackResults], Sequence[Block]]) -> list[Block]:
        blocks: list[Block] = []
        for run in runs:
            blocks += [*heading(run), *blocks_of(run)]
        return blocks

    pictures_per_run = max(_FEWEST_PICTURES, GALLERY_SIZE // len(runs))
    verdicts = [
        Section([*heading(run), *_verdict(run), _threat_model(run)], "verdict") for run in runs
    ]
    blocks = [
        Heading("Robustness report", level=1),
        *verdicts,
        Heading("Success against queries"),
        "The share of attacked images that were fooled within a given number of queries. The "
        "earlier a curve rises, the cheaper the attack.",
        success_chart(runs),
        Heading("Figures"),
        small_print(INTERVALS_NOTE),
        *for_each_run(lambda run: [_figures(run)]),
        Heading("Examples"),
        *for_each_run(lambda run: [gallery(_first_pictures(run, pictures_per_run))]),
        Heading("Failures, errors and warnings", anchor=PROBLEMS_ANCHOR),
        *for_each_run(_problems),
        Heading("Command and versions"),
        *for_each_run(lambda run: provenance_blocks(run.summary)),
    ]
    return as_page(runs[0].settings["model"], blocks)


def success_chart(runs: Sequence[AttackResults]) -> Chart:
    """Returns a chart of each run's success rate against the logarithm of the queries."""
    ticks = query_ticks(max(run.settings["max_queries"] for run in runs))
    curves = []
    legend = []
    for index, run in enumerate(runs):
        text = f"{_method_title(run)} {_folder_name(run)}"
        curve, entry = numbered_curve(index, _success_points(run, ticks), text)
        curves.append(curve._replace(shape="steps"))
        legend.append(entry)
    return Chart("Success rate against the number of queries", "queries", ticks, curves, legend)


def _success_points(run: AttackResults, ticks: Sequence[str]) -> list[tuple[float, float]]:
    """Returns the chart's points for the success rates that smaller budgets would have given."""
    queries = np.sort([result.queries for result in run.results if result.status == "success"])
    budgets = np.unique(np.geomspace(1, run.settings["max_queries"], _CURVE_POINTS).round())
    successes = np.searchsorted(queries, budgets, side="right")
    rates = (successes / max(1, run.summary["attacked"])).tolist()
    return [query_point(budget, rate, ticks) for budget, rate in zip(budgets, rates, strict=True)]


def _verdict(run: AttackResults) -> list[Block]:
    """Returns the page's first paragraphs: how many images were fooled, and what that shows."""
    summary = run.summary
    if not summary["attacked"]:
        counts = (
            f" {summary['misclassified']} were misclassified to begin with, and "
            f"{summary['errors']} ended in an error."
        )
        return [Paragraph([strong("No verdict: no image was attacked."), counts])]

    success_rate = describe_figure(summary, "success_rate", interval=False)
    headline = (
        f"The attack fooled {run.settings['model']} on {summary['successes']} of "
        f"{summary['attacked']} images ({success_rate})."
    )
    cost = ""
    if summary["successes"]:
        median = describe_figure(summary, "median_queries", interval=False)
        unit = "query" if summary["median_queries"] == 1 else "queries"
        cost = f" Half of those took at most {median} {unit}."
    blocks: list[Block] = [Paragraph([strong(headline), cost])]

    if not summary["reliable"] or summary["errors"]:
        blocks.append(see_problems("This is no evidence of robustness:", "warnings and errors"))
    elif summary["failures"]:
        caveat = (
            f"The other {summary['failures']} withstood this attack and budget. A stronger attack "
            "may still change them: "
        )
        blocks.append(Paragraph([caveat, Span("prgf audit", "code"), " is the stronger test."]))
    return blocks


def _threat_model(run: AttackResults) -> Paragraph:
    """Returns a paragraph on what was allowed to happen to each image."""
    if saved_threat(run.settings).is_everyday:
        return Paragraph([strong("The change."), " ", _describe_everyday_change(run)])
    return Paragraph([strong("Threat model."), " ", _describe_attacker(run)])


def _describe_attacker(run: AttackResults) -> str:
    """Returns sentences on what the attacker sees, may do and wants, and on its method."""
    summary = run.summary
    settings = run.settings
    threat = saved_threat(settings)
    if "way" in settings:  # Only a white-box attack records the way that it gets its gradient.
        access = "has the model's weights. Each gradient"
    else:
        access = "sends images and sees the model's scores, never its weights. Each image sent"
    allowed = threat.describe(settings["epsilon"], settings["image_shape"])
    eight_bit = ", for an 8-bit image" if settings["quantize"] else ""
    # Either the target hides its scores, or the method ignores them and so records `fooled_at`.
    sees_only_labels = settings.get("traits", {}).get("labels_only") or summary["median_fooled_at"]
    surrogates = ", ".join(settings["surrogates"])
    guidance = f", guided by the attacker's own copy of {surrogates}" if surrogates else ""
    return join_sentences(
        f"The attacker {access} is one query, and {settings['max_queries']:,} are allowed for each "
        "original.",
        f"It may {allowed} ({threat.symbol}, ε = {settings['epsilon']:.4g}).",
        f"The attacker wins when {describe_goal(summary, run.results)}{eight_bit}.",
        describe_source_classes(summary, run.results),
        "It sees labels only." if sees_only_labels else None,
        f"The method is {_method_title(run)}{guidance}.",
        *describe_fit(summary["fit"]),
    )


def _describe_everyday_change(run: AttackResults) -> str:
    """Returns sentences on a change such as blur, which is tried on a grid and has no attacker."""
    settings = run.settings
    change = saved_threat(settings).describe(settings["epsilon"], settings["image_shape"])
    return join_sentences(
        f"Each image is tried with up to {change},",
        f"until {describe_goal(run.summary, run.results)}.",
        f"Each try is one query, and {settings['max_queries']:,} are allowed for each original.",
        describe_source_classes(run.summary, run.results),
    )


def _figures(run: AttackResults) -> Facts:
    """Returns the table of the run's accuracies, counts and costs."""
    summary = run.summary
    successes = summary["successes"]
    rows: list[tuple[object, object]] = [
        ("Clean accuracy", describe_figure(summary, "clean_accuracy")),
        ("Accuracy under this attack", describe_figure(summary, "robust_accuracy")),
        ("Success rate", describe_figure(summary, "success_rate")),
        ("Mean queries of a success", describe_figure(summary, "mean_queries")),
        ("Median queries of a success", describe_figure(summary, "median_queries")),
        ("Still adversarial as a PNG", f"{summary['png_successes']} of {successes}"),
    ]
    held = summary["held_successes"]
    if held is not None:
        rows.append(("Still adversarial in most fresh draws", f"{held} of {successes}"))
    counts = (
        f"{summary['attacked']} attacked, {summary['misclassified']} skipped as already "
        f"misclassified, {summary['errors']} with an error"
    )
    cost = f"{summary['total_queries']:,} in {summary['seconds']:.0f} s"
    return Facts([*rows, ("Images", counts), ("All evaluations of the model", cost)])


def _first_pictures(run: AttackResults, count: int) -> list[Picture]:
    """Returns pictures of the first `count` successes whose files are in the run's folder."""
    pictures: list[Picture] = []
    for result in run.results:
        if len(pictures) == count:
            break
        if result.status != "success":
            continue
        picture = saved_picture(
            run.folder,
            result.image,
            result.output,
            remark=f"queries: {result.queries}",
            before=f"Original: {_class_name(run, result.label)}",
            after=f"Adversarial: {_class_name(run, result.prediction)}",
        )
        if picture:
            pictures.append(picture)
    return pictures


def _problems(run: AttackResults) -> list[Block]:
    """Returns the warnings, and lists of the images that ended in an error or a failure."""
    errors = [result for result in run.results if result.status == "error"]
    failures = [result for result in run.results if result.status == "failure"]
    blocks = warning_blocks(run.summary["warnings"])
    blocks += _listing("Errors", errors, lambda result: result.message)
    blocks += _listing(
        "Images on which the attack failed", failures, lambda result: _describe_failure(run, result)
    )
    return blocks if blocks else ["None."]


def _listing(
    title: str, results: Sequence[Result], describe: Callable[[Result], object]
) -> list[Block]:
    """Returns the number of results and a table of the first ones, or nothing if there are none."""
    if not results:
        return []
    rows = [(result.image, describe(result)) for result in results[:_MOST_LISTED]]
    remark = f"; these are the first {len(rows)}" if len(results) > len(rows) else ""
    return [f"{title}: {len(results)}{remark}.", Facts(rows)]


def _describe_failure(run: AttackResults, result: Result) -> str:
    text = f"{_class_name(run, result.label)}, after {result.queries} queries"
    if result.fooled_at:
        text += f"; it was fooled at a distance of {result.fooled_at:.3g}"
    if result.warning:
        text += f": {result.warning}"
    return text


def _folder_name(run: AttackResults) -> str:
    return run.folder.resolve().name if run.folder else ""


def _method_title(run: AttackResults) -> str:
    """Returns the title of one of our attacks, or the name of the user's own."""
    attack = BUILT_IN.get(run.settings["method"])
    return attack.title if attack else run.settings["method"]


def _class_name(run: AttackResults, label: Label | None) -> str | None:
    return class_name(run.summary, run.results, label)
