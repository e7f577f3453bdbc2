"""Which of TensorFlow's operations only compute.

An operation can reach a file, a socket or Python through its state, through a text input, or
through a text attribute. Those of the first two kinds must be listed as harmless, so that a new one
is refused. The few of the third kind are listed as harmful.
"""

import functools
import re
from typing import Any

import tensorflow as tf

from prgf_tf.classifiers.safety.refusal import unsafe
from prgf_tf.core.errors import InputError


def _names(pattern: str) -> re.Pattern[str]:
    return re.compile(rf"({pattern})(V\d)?", re.VERBOSE)


_HARMFUL = _names(
    r"""
    \w*PyFunc\w* | Debug(Identity|NanCount|NumericSummary$) | Copy | CopyHost | ImmutableConst
    | (De|En)codeProto | XlaCustomCall | MlirPassthroughOp | CustomAggregator | Abort
    """
)
_HARMLESS_WITH_STATE = _names(
    r"""
    # Variables
    Variable | TemporaryVariable | VarHandleOp | VarIsInitializedOp | VariableShape
    | (Read|Assign|AssignAdd|AssignSub)VariableOp | DestroyResourceOp | DisableCopyOnRead
    | Resource(Gather|Scatter|Apply|SparseApply|StridedSlice|CountUpTo)\w* | Mutex | \w*MutexLock
    # Random numbers
    | Random(Uniform|UniformInt|StandardNormal|Gamma|Poisson|Shuffle|Crop) | Multinomial
    | \w*TruncatedNormal | Stateful(Uniform\w*|StandardNormal|RandomBinomial) | Rng\w*Skip
    | StatelessRandomGetAlg | NonDeterministicInts | SampleDistortedBoundingBox
    # Calls, conditions and loops
    | StatefulPartitionedCall | If | While | Case | Xla(If|While|CallModule|Dequantize)
    | TensorArray\w* | Stack(Push|Pop|Close)?
    # Lookup tables
    | \w*HashTable(OfTensors)? | LookupTable\w+ | InitializeTable(FromDataset)?
    # Datasets of tensors
    | (Tensor|TensorSlice|Range|Map|ParallelMap|Batch|Zip|Reduce)Dataset
    | (Anonymous|Make|Delete)?Iterator | IteratorGetNext\w*
    # Others
    | Assert | CheckNumerics | Print | Timestamp | Empty | DeepCopy | GuaranteeConst | DeviceIndex
    | CudnnRNN\w* | CrossReplicaSum
    """
)
_HARMLESS_WITH_TEXT = _names(
    r"""
    Decode\w+ | EncodeBase64 | ExtractJpegShape | Parse\w+ | String\w+ | Substr | Unicode\w+
    | \w*Regex\w+ | \w+Join | Fingerprint | SparseCross | DeserializeManySparse
    | (Audio|Histogram|Image|Merge|Scalar|Tensor)Summary
    """
)
_TERMINAL = re.compile(rb"std(out|err)|log[(:](info|warning|error)\)?")


def refusal_of(operation: str) -> InputError:
    return unsafe(
        f"its graph has the operation {operation}, which could run code, write files or read "
        "those outside its folder"
    )


def is_always_harmful(operation: str) -> bool:
    """These have no state, so TensorFlow may run them on loading to work out a shape."""
    return bool(_HARMFUL.fullmatch(operation))


def is_harmless(node: Any) -> bool:
    """Returns whether a `NodeDef` only computes, leaving aside the functions that it calls."""
    if node.op == "PrintV2" and "output_stream" in node.attr:  # which may name a file
        return bool(_TERMINAL.fullmatch(node.attr["output_stream"].s))
    return _is_harmless_type(node.op)


@functools.cache
def _is_harmless_type(operation: str) -> bool:
    if is_always_harmful(operation):
        return False
    if _HARMLESS_WITH_STATE.fullmatch(operation) or _HARMLESS_WITH_TEXT.fullmatch(operation):
        return True
    if (definition := definition_of(operation)) is None:
        return True  # it cannot run, and TensorFlow's own error says what is missing
    takes_text = any(each.type == tf.string.as_datatype_enum for each in definition.input_arg)
    return not (definition.is_stateful or takes_text or "Dataset" in operation)


@functools.cache
def definition_of(operation: str) -> Any:
    """Returns its `OpDef`, or None where TensorFlow has no such operation."""
    try:
        return tf.Graph().op_def_for_type(operation)
    except (tf.errors.NotFoundError, RuntimeError, ValueError):
        return None
