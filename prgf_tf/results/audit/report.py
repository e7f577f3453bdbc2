"""The report of one audit or several."""

from collections import Counter
from collections.abc import Callable, Sequence

from prgf_tf.core.errors import InputError
from prgf_tf.core.goal import Label
from prgf_tf.results.audit.attacker_cost import has_costs
from prgf_tf.results.audit.chart import accuracy_chart, cost_chart
from prgf_tf.results.audit.classes import accuracies_of
from prgf_tf.results.audit.description import describe_figures, is_usual_goal
from prgf_tf.results.audit.examples import most_fragile, pictures_of
from prgf_tf.results.audit.figures import (
    curve_table,
    describe_control,
    describe_files,
    describe_median,
)
from prgf_tf.results.audit.opening import about_the_test, verdict_and_steps
from prgf_tf.results.audit.records import AuditResults
from prgf_tf.results.audit.strengths import threat_blocks
from prgf_tf.results.audit.verdict import figure_name, verdict_of
from prgf_tf.results.audit.weakest import full_title
from prgf_tf.results.blocks import (
    Block,
    Facts,
    Heading,
    Paragraph,
    Span,
    Table,
    quiet,
)
from prgf_tf.results.comparison.audits import compare_audits, describe_distances, difference_rows
from prgf_tf.results.fits import describe_fit
from prgf_tf.results.html import as_page
from prgf_tf.results.names import class_name, is_multi_label
from prgf_tf.results.page_parts import (
    INTERVALS,
    PROBLEMS,
    gallery,
    provenance_blocks,
    warning_blocks,
)
from prgf_tf.results.statistics import describe, format_figure

_CLASSES, _CONFUSIONS, _ERRORS = 20, 8, 50  # the most rows of their tables
_ON_COSTS = (
    "The accuracy that is left against a black-box attacker who gets so many queries for an image. "
    "A rate limit helps only where it allows fewer. A better attack needs fewer than ours."
)


def render_audits(audits: Sequence[AuditResults]) -> str:
    """Returns `report.html`."""

    def for_each(blocks_of: Callable[[AuditResults], Sequence[Block]]) -> list[Block]:
        blocks: list[Block] = []
        for audit in audits:
            if own := blocks_of(audit):
                blocks += [Heading(audit.name, 3), *own] if len(audits) > 1 else own
        return blocks

    is_everyday, title = audits[0].threat.is_everyday, "Robustness audit"
    if len(audits) == 1:
        title += f" of {audits[0].settings['model']}"
    blocks: list[Block] = [Heading(title, 1)]
    for audit in audits:
        blocks += [Heading(audit.name)] if len(audits) > 1 else []
        blocks += verdict_and_steps([audit], verdict_of(audit), audit.summary["finished"])
        blocks += [Heading(full_title(audit)), *threat_blocks(audit), *about_the_test([audit])]
    blocks += [Heading("Accuracy against ε"), accuracy_chart(audits)]
    if len(audits) > 1:
        blocks.append(Heading("Differences"))
        blocks += [block for other in audits[1:] for block in _differences(audits[0], other)]
    blocks += [
        Heading("Figures"),
        quiet(describe_figures(audits), INTERVALS),
    ]
    blocks += for_each(_figures)
    if costs := for_each(lambda audit: [cost_chart(audit)] if _has_costs(audit) else []):
        blocks += [Heading("What it costs an attacker"), quiet(_ON_COSTS), *costs]
    blocks += [Heading("Accuracy by class"), *for_each(_classes)]
    blocks += [Heading("Most common confusions"), *for_each(_confusions)]
    blocks += [Heading("Most fragile images"), *for_each(_most_fragile)]
    blocks += [Heading("Warnings, notes and errors", anchor=PROBLEMS), *for_each(_problems)]
    blocks.append(Heading("Command and versions"))
    blocks += for_each(lambda audit: provenance_blocks(audit.summary, is_everyday))
    return as_page(audits[0].settings["model"], blocks)


def _has_costs(audit: AuditResults) -> bool:
    return has_costs(audit.summary) and not audit.threat.is_everyday


def _differences(first: AuditResults, second: AuditResults) -> list[Block]:
    heading = Heading(f"A: {first.name}, B: {second.name}", 3)
    try:
        comparison = compare_audits(first, second)
    except InputError as error:
        return [heading, f"{error}."]
    scope = f"{comparison['accuracy_name']} on the same {comparison['images_compared']} images"
    if len(tracks := comparison["attacks_compared"]) == 1 and not first.threat.is_everyday:
        scope += f", against {tracks[0].replace('_', '-')} attacks alone"
    rows = difference_rows(comparison, first.threat)
    table = Table(["ε", "A", "B", "B − A, in points", ""], rows)
    distances = describe_distances(comparison, first.threat)
    return [heading, quiet(f"{scope.capitalize()}."), table, *filter(None, [distances])]


def _epsilon_header(audit: AuditResults) -> str:
    return f"ε, in {audit.threat.symbol}" if audit.threat.is_everyday else "ε"


def _figures(audit: AuditResults) -> list[Block]:
    summary, settings = audit.summary, audit.settings
    headers, rows = curve_table(audit)
    images = "it gets right" if is_usual_goal(settings) else "were tested"
    return [
        Table([_epsilon_header(audit), *(header.capitalize() for header in headers)], rows),
        f"Clean accuracy is {describe(summary, 'clean_accuracy')}, with labels from "
        f"{settings['labels']}. Of the images that {images}, the median smallest ε that fooled one "
        f"is {describe_median(summary)}.",
        *filter(None, [_coverage(audit), describe_control(summary)]),
        quiet(
            _describe_attacker(audit),
            "Only 8-bit images count." if settings["quantize"] else None,
            *describe_fit(summary["fit"]),
            f"The audit took {summary['total_queries']:,} evaluations of the model and "
            f"{summary['seconds']:.0f} s.",
        ),
    ]


def _coverage(audit: AuditResults) -> str | None:
    summary = audit.summary
    if summary["finished"] or audit.threat.is_everyday:
        return None
    return (
        f"The audit is not finished. It takes the {summary['images_asked_for']} images in a random "
        f"order. The white-box attacks cover {summary['white_box_images']} of them, and the "
        f"black-box attacks {summary['black_box_images']}."
    )


def _describe_attacker(audit: AuditResults) -> str | None:
    settings = audit.settings
    if not settings.get("black_box", True) or audit.threat.is_everyday:
        return None
    sees = "sees labels only, and " if settings.get("labels_only") else ""
    copies = (
        f", and a copy of {', '.join(settings['surrogates'])}" if settings["surrogates"] else ""
    )
    return (
        f"The black-box attacker {sees}has {settings['max_queries']:,} queries for each image and "
        f"ε{copies}."
    )


def _classes(audit: AuditResults) -> list[Block]:
    classes, rows = audit.summary["by_class"], []
    for figures in classes[:_CLASSES]:
        shares = (format_figure("accuracy", round(share, 2)) for share in accuracies_of(figures))
        rows.append([figures["name"], figures["images"], *shares])
    cut = f"; {len(rows)} of {len(classes)} classes" if len(classes) > len(rows) else ""
    epsilons = map(audit.threat.name_epsilon, audit.settings["epsilons"])
    return [
        quiet(
            f"{figure_name(audit.settings).capitalize()} at each ε, the weakest class first{cut}.",
            "A class with few images says little.",
        ),
        Table(["Class", "Images", "Clean", *epsilons], rows),
    ]


def _confusions(audit: AuditResults) -> list[Block]:
    def name(label: Label | None) -> str | None:
        return class_name(audit.summary, audit.results, label)

    counts: Counter[tuple[str | None, str | None]] = Counter()
    for result in audit.results:
        if example := result.closest:
            label, answer = result.label, example.prediction
            if isinstance(label, tuple) and isinstance(answer, tuple):
                changed = sorted({*label} ^ {*answer})
                counts.update(
                    (name(tag), "dropped" if tag in label else "added") for tag in changed
                )
            else:
                counts[name(label), name(answer)] += 1
    if not counts:
        return ["No image was fooled."]
    headers = ["Tag", "Was"] if is_multi_label(audit.settings) else ["True class", "Taken for"]
    rows = [(*pair, count) for pair, count in counts.most_common(_CONFUSIONS)]
    blocks: list[Block] = [Table([*headers, "Images"], rows)]
    if is_usual_goal(audit.settings):
        caveat = (
            "These are only the easiest confusions, since a search stops at the nearest one. A "
            "class that is not listed may be within reach too: "
        )
        blocks.append(
            Paragraph([caveat, Span("--target_class", "code"), " tests for it."], "quiet")
        )
    return blocks


def _most_fragile(audit: AuditResults) -> list[Block]:
    return [quiet(*describe_files(audit.summary)), gallery(pictures_of(audit, most_fragile(audit)))]


def _problems(audit: AuditResults) -> list[Block]:
    blocks = warning_blocks(audit.summary["warnings"])
    if errors := [(result.image, result.error) for result in audit.results if result.error]:
        blocks.append(f"Images with an error: {len(errors)}. None of them counts as robust.")
        blocks.append(Facts(errors[:_ERRORS]))
    return blocks or ["None."]
