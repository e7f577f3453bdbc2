"""A model as its file or server gives it, before any card is applied."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.device import uses_gpu
from prgf_tf.classifiers.gpu_search import LITERT, ONNX_RUNTIME, TENSORFLOW
from prgf_tf.classifiers.other_tasks import Loss

if TYPE_CHECKING:
    from prgf_tf.classifiers.loading.model_files import ModelFiles
    from prgf_tf.classifiers.replies.outputs import Reply

CUDA_PROVIDER = "CUDAExecutionProvider"  # of ONNX Runtime
# Returns a model's scores as TensorFlow operations, once those prove the same on the given batches.
Translate = Callable[[Sequence[Any]], Callable[[Any], Any]]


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
class GradientOverrides:
    """How a model is to be differentiated, where its own gradient would not do."""

    softness: Any  # of ReLU's derivative; a column with a row for each image
    shortcut: Any  # a flag: go straight from the last thing that looks like the images to them
    width: int  # of the scores
    layer: int | None  # the table to differentiate, instead of the scores
    with_features: bool = False  # what the last layer reads is followed too, after the scores
    damps_branches: bool = False  # of residual blocks, in the rows that have any softness
    holds_gates: Any = None  # a column like `softness`, positive where they are to stay as they are


class SurrogatePass(NamedTuple):
    """A surrogate's pass. Each of the features has a row for each image."""

    logits: Any
    features: list[Any]


@dataclass
class Obstacles:
    """The names of operations that stand in a gradient's way. It is complete once that has run."""

    gaps: set[str] = field(default_factory=set)  # they cut the model's gradient, and are bridged
    unseen: set[str] = field(default_factory=set)  # by them a decision acts without any gradient
    has_decisions: bool = False  # among the gaps, a few for each image, such as a vote
    has_steps: bool = False  # or a great many, as in rounding


class TracedOutputs(NamedTuple):
    """A pass through a model with `GradientOverrides`."""

    scores: Any
    followed: Any  # the scores, or the table that was asked for; it alone has a gradient
    tables: Any  # whatever has the shape of the scores on the way to them: [image, layer, score]
    obstacles: Obstacles


class Runtime(NamedTuple):
    """The library that runs a model, and whether it does so on a GPU."""

    library: str
    is_on_gpu: bool


@dataclass
class Declared:
    """What a model says of its own input and classes."""

    card: Card = field(default_factory=Card)  # the user's card overrides these keys
    has_preprocessing: bool = False  # the card has the preprocessing that the model carries
    lacks_processor: bool = False  # it is of a kind that comes with one
    other_ranges: tuple[Card, ...] = ()  # which fit what the file says as well as the card does
    lineage: Lineage | None = None
    has_own_size: bool = False  # a timm object's layers are built for the size that it declares

    def add(self, card: Card, expected: bool = False) -> None:
        """Takes on these keys. `expected` is for a kind of model that should state its range."""
        self.card, self.has_preprocessing = card.over(self.card), card != Card()
        self.lacks_processor = expected and not card.input_range


class LibraryModel(NamedTuple):
    """The files of a timm or transformers model, from which it can be built in PyTorch."""

    files: "ModelFiles"
    declared: Card
    build: Callable[[], Any]


@dataclass(kw_only=True)
class Network:
    """A function from a batch in the model's own form to its scores.

    This class itself stands for the user's function of NumPy arrays. Each runtime has a subclass.
    """

    is_graph: ClassVar[bool] = False  # `call` is TensorFlow operations, and not given NumPy arrays
    is_remote: ClassVar[bool] = False
    is_whole_model: ClassVar[bool] = False  # no code of the user's stands around it

    call: Callable[[Any], "Reply"]
    input_shape: tuple[int | None, ...] | None = None  # with the batch axis
    input_dtype: str = "float32"
    output_name: str | None = None
    is_headless: bool = False  # its scores are features
    gives_logits: bool = False  # known for certain, whatever the card says
    ends_in_sigmoids: bool = False  # several of them; known once it is traced
    lacks_gradient: str | None = None  # the reason, where its form rules one out
    translate: Translate | None = None  # where `call` has no gradient, but a translation has
    fingerprint: str = ""
    hashes_weights: bool = False  # otherwise the fingerprint is of an address or a module's text
    revision: str | None = None  # the commit of the repository that it came from
    declared: Declared = field(default_factory=Declared)
    library: LibraryModel | None = None  # where it came from such files

    def runtime(self) -> Runtime | None:
        """Returns what runs the model, or None where that is the model's own affair."""
        return None

    def details(self) -> dict[str, Any]:
        """Returns what a summary records of the model beside its name."""
        return {}

    def repeated(self) -> int:
        """Returns the number of images that were sent again after a fault."""
        return 0

    def reseed(self, seed: Sequence[int]) -> None:
        """Sets the next draws of a random defence. Any other network ignores it."""

    def renewed(self) -> "Network | None":
        """Returns a new network if the model object has changed since this one was made."""
        return None


@dataclass(kw_only=True)
class GraphNetwork(Network):
    """A model of TensorFlow operations, such as a SavedModel."""

    is_graph: ClassVar[bool] = True

    resources: Any = None  # what an exported SavedModel must track to hold `call`
    loss: Loss | None = None  # of the output that holds its scores; known once it is traced

    def runtime(self) -> Runtime:
        return Runtime(TENSORFLOW, uses_gpu())


@dataclass(kw_only=True)
class KerasNetwork(GraphNetwork):
    """A Keras model. Its graph mostly holds a copy of the weights."""

    model: Any  # as it was loaded
    declared_top: float | None = None  # white, by its own first layers; known once it is traced
    renew: Callable[[], Network | None] | None = None  # for a model that its owner may change

    def renewed(self) -> Network | None:
        return self.renew() if self.renew else None


@dataclass(kw_only=True)
class TorchNetwork(Network):
    """A PyTorch module. `formats/torch_modules.py` adds the methods that need PyTorch."""

    is_whole_model: ClassVar[bool] = True

    traced: Callable[[Any, GradientOverrides], TracedOutputs]  # since `call` hides its operations
    watch: Callable[[], AbstractContextManager[FirstLayers]]  # observes the next call
    call_on_device: Callable[[Any], "Reply"] | None = None  # `call` for tensors that stay there


@dataclass(kw_only=True)
class OnnxNetwork(Network):
    """An ONNX file in a session of ONNX Runtime."""

    is_whole_model: ClassVar[bool] = True

    session: Any
    mixes_batch: bool  # it is known that an image's scores depend on the others in its batch

    def runtime(self) -> Runtime:
        return Runtime(ONNX_RUNTIME, CUDA_PROVIDER in self.session.get_providers())


@dataclass(kw_only=True)
class LiteRtNetwork(Network):
    """A LiteRT file, which may be quantised."""

    is_whole_model: ClassVar[bool] = True

    rounds_input: bool  # `call` takes floats, and quantises them to 8 bits
    score_step: float | None  # of quantised scores

    def runtime(self) -> Runtime:
        return Runtime(LITERT, False)
