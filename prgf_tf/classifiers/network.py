"""Defines `Network`, a model as its file or server gives it, before any card is applied.

Each runtime has a subclass, which the loaders in `formats/` and `serving/` build. The smaller types
describe what a network declares, and what is exchanged with it when it is differentiated.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.device import uses_gpu
from prgf_tf.classifiers.gpu_detection import CUDA_PROVIDER, LITERT, ONNX_RUNTIME, TENSORFLOW
from prgf_tf.classifiers.other_tasks import TrainingLoss

if TYPE_CHECKING:
    from prgf_tf.classifiers.loading.model_files import ModelFiles
    from prgf_tf.classifiers.replies.outputs import Reply

# Takes a few batches, and returns the model as a function of TensorFlow operations once that has
# given the model's own scores on them.
Translate = Callable[[Sequence[Any]], Callable[[Any], Any]]


class Runtime(NamedTuple):
    """The library that runs a model, and whether it does so on a GPU."""

    library: str
    is_on_gpu: bool


class Lineage(Enum):
    """How far a timm model is from the published network whose preprocessing it declares."""

    AS_PUBLISHED = auto()  # it has the same layers, but may still have been trained anew
    NEW_HEAD = auto()  # it has another number of classes
    REBUILT = auto()  # the published weights would not fit its layers


@dataclass
class ModelDeclarations:
    """What a model's files or metadata declare about its input and its classes.

    Attributes:
        card: The declared keys. The user's card overrides them.
        has_preprocessing: Whether the card holds preprocessing that came with the model.
        lacks_processor: Whether the model is of a kind that should declare its range, and does not.
        other_ranges: Other ranges that fit what the file declares as well as the card's does.
        lineage: For a timm model, how far it is from the published one.
        has_own_size: Whether a timm object's layers are built for the size that it declares.
    """

    card: Card = field(default_factory=Card)
    has_preprocessing: bool = False
    lacks_processor: bool = False
    other_ranges: tuple[Card, ...] = ()
    lineage: Lineage | None = None
    has_own_size: bool = False

    def add(self, card: Card, expected: bool = False) -> None:
        """Adds declared preprocessing. `expected` is for a model that should declare its range."""
        self.card = card.over(self.card)
        self.has_preprocessing = card != Card()
        self.lacks_processor = expected and not card.input_range


class LibraryModel(NamedTuple):
    """The files of a timm or transformers model, from which it can be built in PyTorch."""

    files: "ModelFiles"
    declared: Card
    build: Callable[[], Any]  # returns a new PyTorch module with the files' weights


@dataclass(kw_only=True)
class Network:
    """A function from a batch in the model's own form to its scores.

    This class itself stands for the user's function of NumPy arrays. Each runtime has a subclass.

    Attributes:
        is_graph: Whether `call` is made of TensorFlow operations. Otherwise it gets NumPy arrays.
        is_remote: Whether the model runs on a server.
        is_whole_model: Whether `call` is known to be a model alone, with no user's code around it.
        call: The function itself.
        input_shape: The declared shape, with the batch axis first and None for an open size.
        input_dtype: The type of the values that `call` takes.
        output_name: The output that holds the scores, where outputs have names.
        is_headless: Whether the model lacks a classification head, so that its scores are features.
        gives_logits: Whether the scores are certain to be logits, whatever the card says.
        ends_in_sigmoids: Whether its last layer is several sigmoids. Tracing the model sets it.
        lacks_gradient: The reason, where the model's format rules a gradient out.
        translate: Gives a differentiable copy of the model, where `call` has no gradient.
        fingerprint: Identifies the model, so that a resumed run can tell whether it has changed.
        hashes_weights: Whether the fingerprint covers the weights. Otherwise it comes from an
            address, or from the text of a Python module.
        revision: The commit of the repository that the model came from.
        declared: What the model declares about its input and its classes.
        library: The timm or transformers files that the model came from, if it did.
    """

    is_graph: ClassVar[bool] = False
    is_remote: ClassVar[bool] = False
    is_whole_model: ClassVar[bool] = False

    call: Callable[[Any], "Reply"]
    input_shape: tuple[int | None, ...] | None = None
    input_dtype: str = "float32"
    output_name: str | None = None
    is_headless: bool = False
    gives_logits: bool = False
    ends_in_sigmoids: bool = False
    lacks_gradient: str | None = None
    translate: Translate | None = None
    fingerprint: str = ""
    hashes_weights: bool = False
    revision: str | None = None
    declared: ModelDeclarations = field(default_factory=ModelDeclarations)
    library: LibraryModel | None = None

    def runtime(self) -> Runtime | None:
        """Returns what runs the model, or None if its own code or its server decides that."""
        return None

    def details(self) -> dict[str, Any]:
        """Returns what a summary records about the model beside its name."""
        return {}

    def repeated(self) -> int:
        """Returns how many extra images a server was sent, as padding or again after a fault."""
        return 0

    def reseed(self, seed: Sequence[int]) -> None:
        """Sets the next draws of a random defence. Any other network ignores it."""

    def renewed(self) -> "Network | None":
        """Returns a new network if the model object has changed since this one was made."""
        return None


@dataclass(kw_only=True)
class GraphNetwork(Network):
    """A model of TensorFlow operations, such as a SavedModel.

    Attributes:
        resources: The objects that an exported SavedModel must track in order to hold `call`.
        loss: The training loss of the output that holds the scores. Tracing the model may set it.
    """

    is_graph: ClassVar[bool] = True

    resources: Any = None
    loss: TrainingLoss | None = None

    def runtime(self) -> Runtime:
        return Runtime(TENSORFLOW, is_on_gpu=uses_gpu())


@dataclass(kw_only=True)
class KerasNetwork(GraphNetwork):
    """A Keras model. Its graph usually holds a copy of the weights, which training leaves behind.

    Attributes:
        model: The Keras model, as it was loaded.
        declared_white: The value of white that its first layers expect. Tracing the model sets it.
        renew: Implements `renewed`, for a model that its owner may go on changing.
    """

    model: Any
    declared_white: float | None = None
    renew: Callable[[], Network | None] | None = None

    def renewed(self) -> Network | None:
        return self.renew() if self.renew else None


@dataclass(kw_only=True)
class TorchNetwork(Network):
    """A PyTorch module. `formats/torch_modules.py` adds the methods that need PyTorch.

    Attributes:
        traced: Runs the module with overrides for its gradient. TensorFlow cannot rewrite the
            operations behind `call`, so that is done on PyTorch's side.
        watch: Returns a context that records what the first layers get in the next call.
        call_on_device: Does what `call` does, for tensors that stay on the device.
    """

    is_whole_model: ClassVar[bool] = True

    traced: Callable[[Any, "GradientOverrides"], "TracedOutputs"]
    watch: Callable[[], AbstractContextManager["FirstLayers"]]
    call_on_device: Callable[[Any], "Reply"] | None = None


@dataclass(kw_only=True)
class OnnxNetwork(Network):
    """An ONNX file in a session of ONNX Runtime."""

    is_whole_model: ClassVar[bool] = True

    session: Any
    mixes_batch: bool  # it is known that an image's scores depend on the others in its batch

    def runtime(self) -> Runtime:
        return Runtime(ONNX_RUNTIME, is_on_gpu=CUDA_PROVIDER in self.session.get_providers())


@dataclass(kw_only=True)
class LiteRtNetwork(Network):
    """A LiteRT file, which may be quantised."""

    is_whole_model: ClassVar[bool] = True

    rounds_input: bool  # `call` takes floats, and quantises them to 8 bits
    score_step: float | None  # the gap between two neighbouring scores, if they are quantised

    def runtime(self) -> Runtime:
        return Runtime(LITERT, is_on_gpu=False)


@dataclass
class FirstLayers:
    """What a model's first layers got in one call. A field is None where that cannot be seen.

    Attributes:
        gets_input_as_given: Whether the first layer with weights got the input unchanged, which
            shows that the model does not normalise it itself.
        misfit: How far the values at the first batch normalisation were from those of its
            training, by `gaussian_misfit`.
    """

    gets_input_as_given: bool | None = None
    misfit: float | None = None


@dataclass(frozen=True)
class GradientOverrides:
    """How a model is to be differentiated, where its own gradient would not do.

    Attributes:
        softness: How far ReLU's derivative is smoothed, as a column with a row for each image.
        shortcut: A boolean tensor. If it is true, the gradient skips the model's preprocessing: it
            goes straight to the images from the last tensor that has their shape.
        width: The number of scores for an image.
        layer: The index of one of `TracedOutputs.tables`, to differentiate instead of the scores.
        with_features: Whether the last layer's input is differentiated too, after the scores.
        damps_branches: Whether residual branches count for less, in the rows that have softness.
        holds_gates: A column like `softness`. Where it is positive, the gradient aims to keep the
            model's inner decisions, such as its choice of a branch, as they are.
    """

    softness: Any
    shortcut: Any
    width: int
    layer: int | None
    with_features: bool = False
    damps_branches: bool = False
    holds_gates: Any = None


@dataclass
class Obstacles:
    """The operations that stand in a gradient's way. It is complete once the gradient has run.

    Attributes:
        gaps: The names of operations that cut the model's own gradient, and that are bridged.
        unseen: The names of operations through which a decision acts without any gradient.
        has_decisions: Whether the gaps include a few decisions for each image, such as a vote.
        has_steps: Whether they include a great many for each image, as in rounding.
    """

    gaps: set[str] = field(default_factory=set)
    unseen: set[str] = field(default_factory=set)
    has_decisions: bool = False
    has_steps: bool = False


class TracedOutputs(NamedTuple):
    """The outputs of a pass through a model with `GradientOverrides`.

    Attributes:
        scores: The model's scores, [image, score].
        followed: The scores, or the table that was asked for. Only this tensor has a gradient.
        tables: Each tensor on the way to the scores that has their shape, [image, layer, score].
        obstacles: What stood in the gradient's way.
    """

    scores: Any
    followed: Any
    tables: Any
    obstacles: Obstacles


class SurrogatePass(NamedTuple):
    """The outputs of a surrogate's forward pass."""

    logits: Any  # [image, class]
    features: list[Any]  # blocks of inner activations, each [image, feature]
