"""A number that rises where the same settings have come to give other results."""

from prgf_tf.core.shapes import is_large
from prgf_tf.settings import Plan


def method_revision(plan: Plan, has_surrogates: bool, is_fitted: bool) -> int:
    """Each change counts only for the runs that it affects, so that the others can go on."""
    settings = plan.settings
    if settings.is_for_audit:  # it checks each example, whatever has found it
        return settings.info.revision
    is_guided = has_surrogates and is_large(plan.shape)
    has_views = is_guided and "views" in settings.info.parts
    is_targeted = settings.target_class is not None
    return (
        settings.info.revision
        + 3 * (has_views or is_fitted)  # the views, and the softened gradient
        + (is_guided and settings.method == "prgf_plus")  # the rivals and the patchwork
        + (is_targeted and (settings.method, plan.loss) == ("gfcs", "ce"))  # its direction
    )
