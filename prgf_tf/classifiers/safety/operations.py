"""Decides which of TensorFlow's operations only compute, and so are safe in an untrusted graph.

An operation can reach a file, a socket or Python in three ways: through its state, through a
string input, or through a string attribute. Operations of the first two kinds are refused unless
they are listed as harmless, so that one which TensorFlow adds later is refused too. The few of the
third kind are listed as harmful.
"""

import functools
import re
from typing import Any

import tensorflow as tf

from prgf_tf.classifiers.safety.refusal import unsafe_file_error
from prgf_tf.core.errors import InputError


def _with_versions(pattern: str) -> re.Pattern[str]:
    """Compiles a verbose pattern of operation names, which may each end in a version such as V2."""
    return re.compile(rf"({pattern})(V\d)?", re.VERBOSE)


_HARMFUL = _with_versions(
    r"""
    \w*PyFunc\w* | Debug(Identity|NanCount|NumericSummary$) | Copy | CopyHost | ImmutableConst
    | (De|En)codeProto | XlaCustomCall | MlirPassthroughOp | CustomAggregator | Abort
    """
)
_HARMLESS_WITH_STATE = _with_versions(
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
_HARMLESS_WITH_STRING_INPUT = _with_versions(
    r"""
    Decode\w+ | EncodeBase64 | ExtractJpegShape | Parse\w+ | String\w+ | Substr | Unicode\w+
    | \w*Regex\w+ | \w+Join | Fingerprint | SparseCross | DeserializeManySparse
    | (Audio|Histogram|Image|Merge|Scalar|Tensor)Summary
    """
)
# `PrintV2` may write to these streams. Any other may name a file.
_CONSOLE_STREAM = re.compile(rb"std(out|err)|log[(:](info|warning|error)\)?")


def harmful_operation_error(operation: str) -> InputError:
    """Returns the error for a graph that contains the named operation."""
    return unsafe_file_error(
        f"its graph has the operation {operation}, which could run code, write files or read "
        "those outside its folder"
    )


def is_always_harmful(operation: str) -> bool:
    """Returns whether the operation is harmful even in a part of a graph that is never called.

    These have no state, so TensorFlow may run them on loading to work out a shape.
    """
    return bool(_HARMFUL.fullmatch(operation))


def is_harmless(node: Any) -> bool:
    """Returns whether a `NodeDef` only computes, leaving aside the functions that it calls."""
    if node.op == "PrintV2" and "output_stream" in node.attr:
        return bool(_CONSOLE_STREAM.fullmatch(node.attr["output_stream"].s))
    return _is_harmless_type(node.op)


@functools.cache
def _is_harmless_type(operation: str) -> bool:
    """Judges an operation by the lists above, or else by TensorFlow's definition of it."""
    if is_always_harmful(operation):
        return False
    if _HARMLESS_WITH_STATE.fullmatch(operation):
        return True
    if _HARMLESS_WITH_STRING_INPUT.fullmatch(operation):
        return True
    definition = operation_definition(operation)
    if definition is None:
        return True  # It cannot run, and TensorFlow's own error will say what is missing.
    string_type = tf.string.as_datatype_enum
    takes_string = any(argument.type == string_type for argument in definition.input_arg)
    return not (definition.is_stateful or takes_string or "Dataset" in operation)


@functools.cache
def operation_definition(operation: str) -> Any:
    """Returns the `OpDef` of the named operation, or None if TensorFlow has no such operation."""
    try:
        return tf.Graph().op_def_for_type(operation)
    except (tf.errors.NotFoundError, RuntimeError, ValueError):
        return None
