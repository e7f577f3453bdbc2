"""`report.html` for a profile."""

from typing import Any

from prgf_tf.core.threats import saved_threat
from prgf_tf.results.audit.description import describe_scope, is_usual_goal
from prgf_tf.results.audit.profile import Profile
from prgf_tf.results.audit.records import AuditResults
from prgf_tf.results.audit.report import audit_view, picture, typical
from prgf_tf.results.audit.verdict import figure_name
from prgf_tf.results.pages import render_page
from prgf_tf.results.statistics import describe


def render_profile(profile: Profile, has_links: bool = True) -> str:
    """`has_links` to the audits' own pages, where it lies in the profile's folder."""
    return render_page(
        "profile_report.html.jinja",
        summary=profile.summary,
        verdict=profile.verdict,
        table=profile.table(),
        scope=describe_scope(next(iter(profile.audits.values()))),
        sections={name: _section(audit) for name, audit in profile.audits.items()},
        has_links=has_links,
    )


def _section(audit: AuditResults) -> dict[str, Any]:
    settings = audit.settings
    view = audit_view(audit, settings["epsilons"], has_gallery=False)
    return {
        "threat": saved_threat(settings),
        "view": view,
        "ticks": ["0", *view["epsilons"]],
        "meaning": describe_meaning(audit),
        "pictures": list(filter(None, (picture(audit, result) for result in typical(audit)))),
    }


def describe_meaning(audit: AuditResults) -> str:
    summary, settings = audit.summary, audit.settings
    if not any(result.was_attacked for result in audit.results):
        return "No image has been attacked, so there is no figure."
    threat, shape, largest = saved_threat(settings), settings["image_shape"], summary["curve"][-1]
    images = "the images that the model gets right" if is_usual_goal(settings) else "the images"
    allowed, accuracy = (
        threat.describe(largest["epsilon"], shape),
        describe(largest, "robust_accuracy"),
    )
    name = figure_name(settings)
    if (median := summary["median_smallest_epsilon"]) is None:
        return (
            f"More than half of {images} withstand an attacker who may {allowed}. "
            f"{name.capitalize()} is then {accuracy}."
        )
    return (
        f"Half of {images} fall when an attacker may {threat.describe(median, shape)}. Against "
        f"one who may {allowed}, {name} is {accuracy}."
    )
