"""Builds `report.html` for one audit, or for several of one threat that are shown side by side.

The page opens with the verdict for any reader, which `opening.py` makes. The sections here follow
it with the details: charts, tables, classes, examples and warnings.
"""

from collections import Counter
from collections.abc import Callable, Sequence

from prgf_tf.core.errors import InputError
from prgf_tf.core.goal import Label
from prgf_tf.results.audit.charts import accuracy_chart, cost_chart
from prgf_tf.results.audit.description import (
    curve_table,
    describe_control,
    describe_eight_bit_examples,
    describe_median,
    explain_figures,
    threat_title,
)
from prgf_tf.results.audit.examples import most_fragile, pictures_of
from prgf_tf.results.audit.figures import class_accuracies
from prgf_tf.results.audit.opening import about_the_test, verdict_and_steps
from prgf_tf.results.audit.records import (
    AuditResults,
    accuracy_name,
    evaluation_name,
    has_usual_goal,
)
from prgf_tf.results.audit.strengths import threat_blocks
from prgf_tf.results.audit.verdict import recorded_verdict
from prgf_tf.results.blocks import (
    Block,
    Facts,
    Heading,
    Paragraph,
    Span,
    Table,
    optional_paragraphs,
    small_print,
)
from prgf_tf.results.comparison.audits import compare_audits, describe_distances, difference_rows
from prgf_tf.results.page_parts import (
    INTERVALS_NOTE,
    PROBLEMS_ANCHOR,
    gallery,
    provenance_blocks,
    warning_blocks,
)
from prgf_tf.results.rendering import as_page
from prgf_tf.results.statistics import describe_figure, format_figure
from prgf_tf.results.wording import class_name, describe_fit, is_multi_label

# The tables have at most so many rows, to keep the page short. The JSON files have everything.
_MOST_CLASSES = 20
_MOST_CONFUSIONS = 8
_MOST_ERRORS = 50

_COSTS_NOTE = (
    "The accuracy that is left against a black-box attacker who gets so many queries for an image. "
    "A rate limit helps only where it allows fewer. A better attack needs fewer than ours."
)


def render_audits(audits: Sequence[AuditResults]) -> str:
    """Returns the HTML page of the audits. Any after the first are also compared with the first."""
    first, *others = audits

    def for_each_audit(blocks_of: Callable[[AuditResults], Sequence[Block]]) -> list[Block]:
        """Returns every audit's blocks, under its name if there are several audits."""
        blocks: list[Block] = []
        for audit in audits:
            own_blocks = blocks_of(audit)
            if own_blocks and others:
                blocks.append(Heading(audit.name, level=3))
            blocks += own_blocks
        return blocks

    title = "Robustness audit" if others else f"Robustness audit of {first.settings['model']}"
    blocks: list[Block] = [Heading(title, level=1)]
    for audit in audits:
        if others:
            blocks.append(Heading(audit.name))
        blocks += _opening(audit)

    blocks += [Heading("Accuracy against ε"), accuracy_chart(audits)]
    if others:
        blocks.append(Heading("Differences"))
        for other in others:
            blocks += _differences(first, other)
    blocks += [
        Heading("Figures"),
        small_print(explain_figures(audits), INTERVALS_NOTE),
        *for_each_audit(_figures),
    ]
    cost_charts = for_each_audit(_cost_charts)
    if cost_charts:
        blocks += [Heading("What it costs an attacker"), small_print(_COSTS_NOTE), *cost_charts]
    blocks += [
        Heading("Accuracy by class"),
        *for_each_audit(_classes),
        Heading("Most common confusions"),
        *for_each_audit(_confusions),
        Heading("Most fragile images"),
        *for_each_audit(_fragile_images),
        Heading("Warnings, notes and errors", anchor=PROBLEMS_ANCHOR),
        *for_each_audit(_problems),
        Heading("Command and versions"),
        *for_each_audit(lambda audit: provenance_blocks(audit.summary, first.threat.is_everyday)),
    ]
    return as_page(first.settings["model"], blocks)


def _opening(audit: AuditResults) -> list[Block]:
    """Returns the verdict, the advice, the threat at each strength, and what was tested."""
    return [
        *verdict_and_steps([audit], recorded_verdict(audit), audit.summary["finished"]),
        Heading(threat_title(audit)),
        *threat_blocks(audit),
        *about_the_test([audit]),
    ]


def _differences(first: AuditResults, second: AuditResults) -> list[Block]:
    """Returns the paired differences of two audits, or the reason why they cannot be compared."""
    heading = Heading(f"A: {first.name}, B: {second.name}", level=3)
    try:
        comparison = compare_audits(first, second)
    except InputError as error:
        return [heading, f"{error}."]
    scope = f"{comparison['accuracy_name']} on the same {comparison['images_compared']} images"
    evaluations = comparison["attacks_compared"]
    if len(evaluations) == 1 and not first.threat.is_everyday:
        scope += f", against {evaluation_name(evaluations[0])} attacks alone"
    return [
        heading,
        small_print(f"{scope.capitalize()}."),
        Table(["ε", "A", "B", "B − A, in points", ""], difference_rows(comparison, first.threat)),
        *optional_paragraphs(describe_distances(comparison, first.threat)),
    ]


def _figures(audit: AuditResults) -> list[Block]:
    """Returns the table of accuracies, and sentences on how they were measured."""
    summary = audit.summary
    settings = audit.settings
    headers, rows = curve_table(audit)
    epsilon_header = f"ε, in {audit.threat.symbol}" if audit.threat.is_everyday else "ε"
    attacked = "it gets right" if has_usual_goal(settings) else "were tested"
    return [
        Table([epsilon_header, *(header.capitalize() for header in headers)], rows),
        f"Clean accuracy is {describe_figure(summary, 'clean_accuracy')}, with labels from "
        f"{settings['labels']}. Of the images that {attacked}, the median smallest ε that fooled "
        f"one is {describe_median(summary)}.",
        *optional_paragraphs(_describe_coverage(audit), describe_control(summary)),
        small_print(
            _describe_black_box_attacker(audit),
            "Only 8-bit images count." if settings["quantize"] else None,
            *describe_fit(summary["fit"]),
            f"The audit took {summary['total_queries']:,} evaluations of the model and "
            f"{summary['seconds']:.0f} s.",
        ),
    ]


def _describe_coverage(audit: AuditResults) -> str | None:
    """Returns how far each evaluation has come, if the audit has attacks that are not finished."""
    summary = audit.summary
    if summary["finished"] or audit.threat.is_everyday:
        return None
    return (
        f"The audit is not finished. It takes the {summary['images_asked_for']} images in a random "
        f"order. The white-box attacks cover {summary['white_box_images']} of them, and the "
        f"black-box attacks {summary['black_box_images']}."
    )


def _describe_black_box_attacker(audit: AuditResults) -> str | None:
    """Returns a sentence on what the black-box attacker had, if the audit has one."""
    settings = audit.settings
    if not settings.get("black_box", True) or audit.threat.is_everyday:
        return None
    sees = "sees labels only, and " if settings.get("labels_only") else ""
    copies = ""
    if settings["surrogates"]:
        copies = f", and a copy of {', '.join(settings['surrogates'])}"
    return (
        f"The black-box attacker {sees}has {settings['max_queries']:,} queries for each image and "
        f"ε{copies}."
    )


def _cost_charts(audit: AuditResults) -> list[Block]:
    """Returns the chart of the accuracy against queries, or nothing without such an attacker."""
    if audit.has_query_costs and not audit.threat.is_everyday:
        return [cost_chart(audit)]
    return []


def _classes(audit: AuditResults) -> list[Block]:
    """Returns the table of the weakest classes, with their accuracies in whole percent."""
    classes = audit.summary["by_class"]
    rows = []
    for figures in classes[:_MOST_CLASSES]:
        cells = [format_figure("accuracy", round(share, 2)) for share in class_accuracies(figures)]
        rows.append([figures["name"], figures["images"], *cells])
    name = accuracy_name(audit.settings).capitalize()
    remark = f"; {len(rows)} of {len(classes)} classes" if len(classes) > len(rows) else ""
    epsilons = map(audit.threat.name_epsilon, audit.settings["epsilons"])
    return [
        small_print(
            f"{name} at each ε, the weakest class first{remark}.",
            "A class with few images says little.",
        ),
        Table(["Class", "Images", "Clean", *epsilons], rows),
    ]


def _confusions(audit: AuditResults) -> list[Block]:
    """Returns the table of the mistakes that the closest examples caused most often."""
    counts = _count_confusions(audit)
    if not counts:
        return ["No image was fooled."]
    headers = ["Tag", "Was"] if is_multi_label(audit.settings) else ["True class", "Taken for"]
    rows = [(*confusion, count) for confusion, count in counts.most_common(_MOST_CONFUSIONS)]
    blocks: list[Block] = [Table([*headers, "Images"], rows)]
    if has_usual_goal(audit.settings):
        caveat = (
            "These are only the easiest confusions, since a search stops at the nearest one. A "
            "class that is not listed may be within reach too: "
        )
        flag = Span("--target_class", "code")
        blocks.append(Paragraph([caveat, flag, " tests for it."], "quiet"))
    return blocks


def _count_confusions(audit: AuditResults) -> Counter[tuple[str | None, str | None]]:
    """Counts the pairs of a true and a predicted class, by name.

    For a multi-label model, a pair is a tag and either "dropped" or "added".
    """

    def name(label: Label | None) -> str | None:
        return class_name(audit.summary, audit.results, label)

    counts: Counter[tuple[str | None, str | None]] = Counter()
    for result in audit.results:
        example = result.closest
        if not example:
            continue
        if isinstance(result.label, tuple) and isinstance(example.prediction, tuple):
            for tag in sorted(set(result.label) ^ set(example.prediction)):
                change = "dropped" if tag in result.label else "added"
                counts[name(tag), change] += 1
        else:
            counts[name(result.label), name(example.prediction)] += 1
    return counts


def _fragile_images(audit: AuditResults) -> list[Block]:
    return [
        small_print(*describe_eight_bit_examples(audit.summary)),
        gallery(pictures_of(audit, most_fragile(audit))),
    ]


def _problems(audit: AuditResults) -> list[Block]:
    """Returns the warnings, and a list of the images that ended in an error."""
    blocks = warning_blocks(audit.summary["warnings"])
    errors = [(result.image, result.error) for result in audit.results if result.error]
    if errors:
        blocks.append(f"Images with an error: {len(errors)}. None of them counts as robust.")
        blocks.append(Facts(errors[:_MOST_ERRORS]))
    return blocks if blocks else ["None."]
