"""The report of one audit or several."""

from collections import Counter
from collections.abc import Callable, Sequence

from prgf_tf.core.errors import InputError
from prgf_tf.core.goal import Label
from prgf_tf.results.audit.attacker_cost import has_costs
from prgf_tf.results.audit.chart import accuracy_chart, cost_chart
from prgf_tf.results.audit.classes import accuracies_of
from prgf_tf.results.audit.description import describe_scope, is_usual_goal
from prgf_tf.results.audit.examples import most_fragile, pictures_of
from prgf_tf.results.audit.figures import (
    curve_table,
    describe_control,
    describe_files,
    describe_median,
)
from prgf_tf.results.audit.records import AuditResults
from prgf_tf.results.audit.verdict import figure_name, rests_on_queries, verdict_of
from prgf_tf.results.blocks import (
    Block,
    Facts,
    Heading,
    Link,
    Paragraph,
    Section,
    Span,
    Table,
    quiet,
    strong,
)
from prgf_tf.results.comparison.audits import compare_audits, describe_distances, difference_rows
from prgf_tf.results.fits import describe_fit
from prgf_tf.results.html import as_page
from prgf_tf.results.names import class_name, is_multi_label
from prgf_tf.results.page_parts import (
    INTERVALS,
    PROBLEMS,
    gallery,
    gate_blocks,
    provenance_blocks,
    see_problems,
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

    blocks: list[Block] = [Heading("Robustness audit", 1)]
    for audit in audits:
        blocks += gate_blocks(verdict_of(audit))
        blocks.append(Section([*_verdict(audit), *_doubts(audit)], "verdict"))
    blocks += [Heading("Accuracy against ε"), accuracy_chart(audits)]
    if len(audits) > 1:
        blocks.append(Heading("Differences"))
        blocks += [block for other in audits[1:] for block in _differences(audits[0], other)]
    blocks += [
        Heading("Figures"),
        quiet(INTERVALS, "A stronger attack can only lower an accuracy."),
    ]
    blocks += for_each(_figures)
    if costs := for_each(lambda audit: [cost_chart(audit)] if has_costs(audit.summary) else []):
        blocks += [Heading("What it costs an attacker"), quiet(_ON_COSTS), *costs]
    blocks += [Heading("Accuracy by class"), *for_each(_classes)]
    blocks += [Heading("Most common confusions"), *for_each(_confusions)]
    blocks += [Heading("Most fragile images"), *for_each(_most_fragile)]
    blocks += [Heading("Warnings, notes and errors", anchor=PROBLEMS), *for_each(_problems)]
    blocks.append(Heading("Command and versions"))
    blocks += for_each(lambda audit: provenance_blocks(audit.summary))
    return as_page(audits[0].settings["model"], blocks)


def describe_grid(audit: AuditResults) -> str | None:
    """Returns sentences on the threat's grid, if it has one."""
    grid = audit.threat.describe_grid()
    return f"This is a grid of changes, and not an adaptive attack. {grid}" if grid else None


def _verdict(audit: AuditResults) -> list[Block]:
    summary, settings = audit.summary, audit.settings
    if not summary["images"]:
        why = "the audit has not finished its first image"
        if summary["finished"]:
            why = "no image could be read"
        return [Paragraph([strong(f"No verdict on {settings['model']}: {why}.")])]

    largest = summary["curve"][-1]
    allowed = audit.threat.describe(largest["epsilon"], settings["image_shape"])
    accuracy = describe(largest, "robust_accuracy")
    outcome = f"{accuracy} of the images withstand"
    if is_usual_goal(settings):
        outcome = f"it still gets {accuracy} right"
    blocks: list[Block | None] = [
        Paragraph([strong(_headline(audit))]),
        f"When an attacker may {allowed}, {outcome}. Brackets hold the 95% interval.",
        describe_grid(audit),
    ]
    if rests_on_queries(settings):
        blocks.append(
            f"This is the black-box accuracy, against an attacker who has "
            f"{settings['max_queries']:,} queries for an image. One who has the weights may fool "
            "far more images."
        )
    blocks += [describe_scope(audit), *_coverage(audit), describe_control(summary)]
    return [block for block in blocks if block]


def _headline(audit: AuditResults) -> str:
    summary, clean = audit.summary, describe(audit.summary, "clean_accuracy", False)
    text = f"{audit.settings['model']} gets {clean} of {summary['images']} images right"
    if not audit.threat.is_random and any(result.expected for result in audit.results):
        text += ", on average over its random draws"
    if (median := describe_median(summary)) == "unknown":
        return f"{text}."
    images = "those" if is_usual_goal(audit.settings) else "the images"
    return f"{text}. The ε at which half of {images} fall is {median}."


def _coverage(audit: AuditResults) -> list[Block]:
    """Returns what says that the figures are of only some of the input's images."""
    summary, asked_for = audit.summary, audit.summary["images_asked_for"]
    blocks: list[Block] = []
    if summary["images_in_input"] > asked_for:
        taken = f"the first {asked_for:,} of them"
        if audit.settings["sample"] == "random":
            taken = f"a random sample of {asked_for:,} of them, with the classes in proportion"
        blocks.append(
            f"The input has {summary['images_in_input']:,} images. The audit takes {taken}."
        )
    if not summary["finished"]:
        covered = (
            f" It takes the {asked_for} images in a random order. The white-box attacks cover "
            f"{summary['white_box_images']} of them, and the black-box attacks "
            f"{summary['black_box_images']}."
        )
        blocks.append(Paragraph([strong("The audit is not finished."), covered]))
    return blocks


def _doubts(audit: AuditResults) -> list[Block]:
    summary = audit.summary
    if not summary["reliable"]:
        return [see_problems("This is no evidence of robustness:")]
    if summary["checked"] is False:
        rest = " so nothing shows that the model got its input as it should."
        return [Paragraph([strong("The checks were switched off,"), rest])]
    if summary["warnings"] or summary["errors"]:
        return [Paragraph(["Read the ", Link("notes", f"#{PROBLEMS}"), " before you rely on it."])]
    return []


def _differences(first: AuditResults, second: AuditResults) -> list[Block]:
    heading = Heading(f"A: {first.name}, B: {second.name}", 3)
    try:
        comparison = compare_audits(first, second)
    except InputError as error:
        return [heading, f"{error}."]
    scope = f"{comparison['accuracy_name']} on the same {comparison['images_compared']} images"
    if len(tracks := comparison["attacks_compared"]) == 1:
        scope += f", against {tracks[0].replace('_', '-')} attacks alone"
    rows = difference_rows(comparison, first.threat)
    table = Table(["ε", "A", "B", "B − A, in points", ""], rows)
    distances = describe_distances(comparison, first.threat)
    return [heading, quiet(f"{scope.capitalize()}."), table, *filter(None, [distances])]


def _figures(audit: AuditResults) -> list[Block]:
    summary, settings = audit.summary, audit.settings
    headers, rows = curve_table(audit)
    images = "it gets right" if is_usual_goal(settings) else "were attacked"
    return [
        Table(["ε", *(header.capitalize() for header in headers)], rows),
        f"Clean accuracy is {describe(summary, 'clean_accuracy')}, with labels from "
        f"{settings['labels']}. Of the images that {images}, the median smallest ε that fooled one "
        f"is {describe_median(summary)}.",
        quiet(
            _describe_attacker(audit),
            "Only 8-bit images count." if settings["quantize"] else None,
            *describe_fit(summary["fit"]),
            f"The audit took {summary['total_queries']:,} evaluations of the model and "
            f"{summary['seconds']:.0f} s.",
        ),
    ]


def _describe_attacker(audit: AuditResults) -> str | None:
    settings = audit.settings
    if not settings.get("black_box", True) or audit.threat.describe_grid():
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
            "These are only the easiest confusions, since an attack stops at the nearest one. A "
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
