"""A model as its file or server gives it, before any card is applied."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from prgf_tf.classifiers.card import Card

if TYPE_CHECKING:
    from prgf_tf.classifiers.replies.outputs import Reply


@dataclass(kw_only=True)
class Network:
    """`call` maps a batch in the model's own form to its scores."""

    call: Callable[[Any], "Reply"]
    is_graph: bool  # `call` is TensorFlow operations; otherwise it is given NumPy arrays
    is_remote: bool = False
    input_shape: tuple[int | None, ...] | None = None  # with the batch axis
    input_dtype: str = "float32"
    gives_logits: bool = False  # known for certain, whatever the card says
    lacks_gradient: str | None = None  # the reason, where its form rules one out
    rounds_input: bool = False  # `call` takes floats, and quantises them to 8 bits
    score_step: float | None = None  # of quantised scores
    fingerprint: str = ""
    hashes_weights: bool = False  # otherwise the fingerprint is of an address or a module's text
    declared_top: float | None = None  # white, by its own first layers; known once it is traced
    ends_in_sigmoids: bool = False  # several of them; known once it is traced
    details: dict[str, Any] = field(default_factory=dict)  # recorded in the summary
    defaults: Card = field(default_factory=Card)
    resources: Any = None  # what a SavedModel must track to hold `call`
    keras_model: Any = None  # as it was loaded, for the benchmark's plain loop
    reseed: Callable[[Sequence[int]], None] = lambda seed: None
    renewed: Callable[[], "Network | None"] = lambda: None  # anew, if its model has changed
    repeated: Callable[[], int] = lambda: 0  # images sent again after a fault
