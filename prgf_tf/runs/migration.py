"""Reads what an earlier release has recorded of a run as today's would record it."""

from typing import Any

from prgf_tf.core.goals import Targeted
from prgf_tf.core.shapes import is_large
from prgf_tf.runs.job import Job

_ADDED_SINCE = dict.fromkeys(("reject_class", "source_classes", "goal", "own_code", "mask"))


def upgraded(earlier: dict[str, Any], today: dict[str, Any], job: Job) -> dict[str, Any]:
    """Both are identities. What makes no difference to the results is taken from today's."""
    identity = _ADDED_SINCE | earlier
    if "goal" not in earlier:  # release 0.1.0
        is_current = earlier.get("method_revision", 1) == _last_revision_in_0_1(job)
        identity["method_revision"] = today["method_revision"] if is_current else 0
    if job.plan.attack.name == "grid" and job.plan.threat.name != "spatial":
        identity["method_revision"] = today["method_revision"]  # only that grid was ever skipped
    if job.plan.attack.name == "sparse_rs" and not isinstance(job.plan.goal, Targeted):
        identity["method_revision"] = today["method_revision"]  # only the targeted α has changed
    # Traits that were not measured then are no difference.
    probe = {"probe": job.plan.traits.probe}
    identity["traits"] = today["traits"] | earlier.get("traits", {}) | probe
    if "way" in earlier and "way" in today:  # the white-box attack ends by itself
        identity |= {"way": today["way"] | earlier["way"], "max_queries": today["max_queries"]}
    if not job.plan.attack.steps:
        identity["step_size"] = job.plan.step_size
    return identity


def _last_revision_in_0_1(job: Job) -> int:
    """That release added up the changes that applied to a run, where it now has one number."""
    plan, name = job.plan, job.plan.attack.name
    own = 2 if name == "prgf_plus" else 1
    if plan.rules.confirms:  # an audit checks each example, whatever has found it
        return own
    is_guided = bool(job.surrogates) and is_large(plan.shape)
    has_views = job.is_fitted or (is_guided and "views" in plan.attack.parts)
    has_patchwork = is_guided and name == "prgf_plus"
    has_direction = isinstance(plan.goal, Targeted) and (name, plan.loss) == ("gfcs", "ce")
    return own + 3 * has_views + has_patchwork + has_direction
