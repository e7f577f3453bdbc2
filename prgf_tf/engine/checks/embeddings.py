"""Are the target's numbers an embedding, whose largest entry is no decision?"""

import re

import numpy as np

from prgf_tf.classifiers.other_tasks import EMBEDDINGS
from prgf_tf.core.errors import InputError
from prgf_tf.core.finding import Finding, check
from prgf_tf.engine.checks.model_probe import ModelProbe

_NAMED_SO = re.compile(r"embed|feature|pooler|hidden", re.IGNORECASE)
_NARROWEST, _USUAL_WIDTHS = 8, 128  # embeddings are mostly a multiple of the second
_OR_ELSE = 'If they are the classes\' scores, set `outputs = "logits"` in a card'


def refuse_embeddings(model_probe: ModelProbe) -> None:
    """Those of one length, as for a search or for faces."""
    if not _may_be_embeddings(model_probe):
        return
    scores = model_probe.all_scores
    lengths = np.linalg.norm(scores, axis=1)
    are_varied = len(np.unique(np.sort(scores).round(4), axis=0)) > 2
    if are_varied and np.ptp(lengths) < 2e-3 * lengths.max():
        raise InputError(
            f"{model_probe.model.name} returns vectors of {scores.shape[1]} numbers, all of length "
            f"{lengths.mean():.3g}, so they are embeddings. {EMBEDDINGS}. {_OR_ELSE}"
        )


@check
def embeddings(model_probe: ModelProbe) -> Finding | None:
    """Labels would show it by the accuracy."""
    model, width = model_probe.model, model_probe.all_scores.shape[1]
    if (
        not _may_be_embeddings(model_probe)
        or model_probe.labels is not None
        or model.card.class_names
    ):
        return None
    if _NAMED_SO.search(name := model.network.output_name or ""):
        sign = f"come from the output `{name}`"
    elif width >= _USUAL_WIDTHS / 2 and model_probe.all_scores.min() >= 0:
        sign = "are never negative"
    elif width % _USUAL_WIDTHS == 0:
        sign = "are as many as features usually are"
    else:
        return None
    return Finding(
        f"the target's {width} numbers {sign}, and neither labels nor class names show that they "
        f"are classes. They may be an embedding. {EMBEDDINGS}. {_OR_ELSE}"
    )


def _may_be_embeddings(model_probe: ModelProbe) -> bool:
    model = model_probe.model
    is_known = model.card.outputs or model.network.gives_logits or model.format.probabilities
    is_known = is_known or model.is_multi_label
    return not (is_known or model.format.top_k) and model_probe.all_scores.shape[1] >= _NARROWEST
