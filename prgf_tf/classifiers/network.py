"""A model as its file or server gives it, before any card is applied."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import TYPE_CHECKING, Any, NamedTuple

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.other_tasks import Loss

if TYPE_CHECKING:
    from prgf_tf.classifiers.replies.outputs import Reply


@dataclass
class FirstLayers:
    """What a model's first layers met in one call. None where they cannot be seen."""

    gets_input_as_given: bool | None = None  # so the model does not normalise it itself
    misfit: float | None = None  # of the values at its first batch normalisation, to its training


class Lineage(Enum):
    """How far a timm object is from the network whose preprocessing it declares."""

    AS_PUBLISHED = auto()  # in its layers; it may still have been trained anew
    NEW_HEAD = auto()
    REBUILT = auto()  # the published weights would not fit it


@dataclass(frozen=True)
class Substitutes:
    """How a model is to be differentiated, where its own gradient would not do."""

    softness: Any  # of ReLU's derivative; a column with a row for each image
    shortcut: Any  # a flag: go straight from the last thing that looks like the images to them
    width: int  # of the scores
    layer: int | None  # the table to differentiate, instead of the scores
    with_features: bool = False  # what the last layer reads is followed too, after the scores
    damps_branches: bool = False  # of residual blocks, in the rows that have any softness
    holds_gates: Any = None  # a column like `softness`, positive where they are to stay as they are


class Inside(NamedTuple):
    """A surrogate's pass. Each of the features has a row for each image."""

    logits: Any
    features: list[Any]


@dataclass
class Obstacles:
    """The names of operations that stand in a gradient's way. It is complete once that has run."""

    gaps: set[str] = field(
        default_factory=set
    )  # they cut the model's own gradient, and are bridged
    unseen: set[str] = field(default_factory=set)  # by them a decision acts without any gradient
    has_decisions: bool = False  # among the gaps, a few for each image, such as a vote
    has_steps: bool = False  # or a great many, as in rounding


class Opened(NamedTuple):
    """A pass through a model with `Substitutes`."""

    scores: Any
    followed: Any  # the scores, or the table that was asked for; it alone has a gradient
    tables: Any  # whatever has the shape of the scores on the way to them: [image, layer, score]
    obstacles: Obstacles


class Runtime(NamedTuple):
    library: str
    is_on_gpu: Callable[[], bool]


@dataclass(kw_only=True)
class Network:
    """`call` maps a batch in the model's own form to its scores."""

    call: Callable[[Any], "Reply"]
    is_graph: bool  # `call` is TensorFlow operations; otherwise it is given NumPy arrays
    is_remote: bool = False
    is_headless: bool = False  # its scores are features
    is_whole_model: bool = False  # no code of the user's stands around it that could be miswired
    mixes_batch: bool = False  # it is known that an image's scores depend on the others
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
    loss: Loss | None = None  # of the output that holds its scores; known once it is traced
    details: dict[str, Any] = field(default_factory=dict)  # recorded in the summary
    defaults: Card = field(default_factory=Card)
    is_declared: bool = False  # `defaults` has the preprocessing that the model carries
    other_ranges: tuple[Card, ...] = ()  # which fit what the file says as well as `defaults`
    lineage: Lineage | None = None
    has_own_size: bool = False  # a timm object's layers are built for the size that it declares
    output_name: str | None = None
    lacks_processor: bool = False  # it is of a kind that comes with one
    revision: str | None = None  # the commit of the repository that it came from
    resources: Any = None  # what a SavedModel must track to hold `call`
    keras_model: Any = None  # as it was loaded, for the benchmark's plain loop
    runtime: Runtime | None = None  # where another library than TensorFlow runs it
    call_on_device: Callable[[Any], "Reply"] | None = None  # `call` for tensors that stay there
    reseed: Callable[[Sequence[int]], None] = lambda seed: None
    renewed: Callable[[], "Network | None"] = lambda: None  # anew, if its model has changed
    repeated: Callable[[], int] = lambda: 0  # images sent again after a fault
    watch: Callable[[], AbstractContextManager[FirstLayers]] | None = None  # PyTorch's next call
    opened: Callable[[Any, Substitutes], Opened] | None = None  # where `call` hides its operations
    # Its scores as TensorFlow operations, once they have proved the same on the batches given.
    translate: Callable[[Sequence[Any]], Callable[[Any], Any]] | None = None

    def declare(self, card: Card, expected: bool = False) -> None:
        """Takes on what the model says of its input and classes."""
        self.defaults, self.is_declared = card.over(self.defaults), card != Card()
        self.lacks_processor = expected and not card.input_range
