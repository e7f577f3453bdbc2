"""Checks a `.pt2` file, the archive that `torch.export` writes, for anything that would run code.

On loading, PyTorch evaluates the file's sizes as Python, writes its names into the source of a
`forward` method, imports the modules that its inputs and outputs name, and loads any compiled
library in it. So every string in the archive's JSON must fit a pattern of what is harmless there.
"""

import ast
import json
import re
import zipfile
from typing import Any

from prgf_tf.classifiers.safety.refusal import unsafe_file_error
from prgf_tf.core.errors import InputError

# The archive's members that hold a pickle, and those that describe the program in JSON.
_PICKLE_MEMBER = re.compile(r"(opaque|custom)_obj")
_JSON_MEMBER = re.compile(
    r"[^/]*/(models/.+|data/.+\.json)|serialized_exported_program\.json", re.DOTALL
)

# These keys name a module to import.
_MODULE_KEYS = ("__enum__", "default_factory_module")
# The string under these keys may be JSON again.
_NESTED_JSON_KEYS = ("in_spec", "out_spec", "context")
# The strings under these keys never run. The guards are left out when the program is loaded.
_INERT_KEYS = ("as_string", "as_strings", "guards_code")

# A name has no quotes, brackets or line breaks, with which it could break out of Python source.
_PLAIN_NAME = re.compile(r"[\w .+\-/:]*")
_ALLOWED_OPERATOR = re.compile(
    r"""
    torch\.ops\.(aten|prims|torchvision|torchao|quantized|quantized_decomposed|profiler)
        \.(?!from_file\.|save\.)[a-zA-Z_]\w*\.\w+
    | torch\.ops\.higher_order\.(wrap_with_set_grad_enabled|wrap_with_autocast|cond|while_loop
        |map_impl|scan|associative_scan|flex_attention|out_dtype|invoke_subgraph
        |auto_functionalized(_v2)?|with_effects)
    | _operator\.(getitem|add|sub|mul|truediv|floordiv|mod|pow|neg|abs|[lr]shift
        |and_|or_|not_|eq|ne|[gl][te])
    | math\.(ceil|floor|trunc) | torch\._?sym_\w+
    """,
    re.VERBOSE,
)

# A symbolic size is a SymPy expression, which may use these functions, constants and syntax.
_SIZE_FUNCTION = re.compile(
    r"""
    Symbol | Integer | Float | Rational | Add | Mul | (Float)?Pow(ByNatural)? | Max | Min | Abs
    | (Floor|Ceil|Clean|IntTrue|FloatTrue)Div | (Python)?Mod | ModularIndexing | [LR]Shift
    | (Floor|Ceil|Trunc|Round)ToInt | (Trunc)?ToFloat | RoundDecimal | floor | ceiling | Identity
    | Eq | Ne | [GL][te] | Equality | Unequality | (Strict)?(Greater|Less)Than | And | Or | Not
    | Piecewise | ExprCondPair | Where | OpaqueUnaryFn_\w+ | IsNonOverlappingAndDenseIndicator
    """,
    re.VERBOSE,
)
_SIZE_CONSTANT = re.compile(r"[\w.+-]*")  # SymPy evaluates strings too, so they must be plain.
_SIZE_SYNTAX = (
    ast.Expression,
    ast.Name,
    ast.Load,
    ast.keyword,
    ast.Tuple,
    ast.BinOp,
    ast.UnaryOp,
    ast.Compare,
    ast.operator,
    ast.unaryop,
    ast.cmpop,
)


def pickled_objects_error() -> InputError:
    return unsafe_file_error("it holds pickled objects, which can run code")


def check_program(archive: zipfile.ZipFile) -> None:
    """Raises `InputError` if loading the opened `.pt2` file could run code or reach other files."""
    for member in archive.infolist():
        name = member.filename.lower()  # PyTorch's reader ignores case.
        if _PICKLE_MEMBER.search(name):
            raise pickled_objects_error()
        if "/data/aotinductor/" in name:
            raise unsafe_file_error("it holds compiled code, which would run on loading")
        if _JSON_MEMBER.fullmatch(name) and not member.is_dir():
            _check_json(json.loads(archive.read(member)))


def _check_json(value: Any, key: str = "", parent_key: str = "") -> None:
    """Checks every string within a JSON value, the keys of its objects included.

    `key` is the key under which the value stands, and `parent_key` is that of the enclosing object.
    """
    if isinstance(value, dict):
        for child_key, child in value.items():
            if child_key in _MODULE_KEYS:
                raise unsafe_file_error(
                    "its inputs or outputs name a module, which would be imported"
                )
            _check_string(child_key)
            _check_json(child, child_key, key)
    elif isinstance(value, list):
        for child in value:
            _check_json(child, key, parent_key)
    elif isinstance(value, str):
        _check_string(value, key, parent_key)


def _check_string(text: str, key: str = "", parent_key: str = "") -> None:
    """Checks a string by what PyTorch does with those that stand under its key."""
    if key in _NESTED_JSON_KEYS and text.startswith(("[", "{", '"')):
        _check_json(json.loads(text))
        return
    if key == "expr_str":
        is_allowed = _is_size_arithmetic(text)
    elif key in ("target", "as_operator"):
        is_allowed = bool(_ALLOWED_OPERATOR.fullmatch(text))
    elif key in _INERT_KEYS or parent_key == "metadata":
        is_allowed = True
    else:
        is_allowed = bool(_PLAIN_NAME.fullmatch(text))
    if not is_allowed:
        raise unsafe_file_error(
            f"it holds {text[:100]!r}, which could run code or reach other files"
        )


def _is_size_arithmetic(expression: str) -> bool:
    """Returns whether evaluating the expression of a symbolic size does nothing but arithmetic."""
    try:
        nodes = list(ast.walk(ast.parse(expression, mode="eval")))
    except (SyntaxError, ValueError):
        return False
    return all(_is_allowed_in_size(node) for node in nodes)


def _is_allowed_in_size(node: ast.AST) -> bool:
    if isinstance(node, ast.Call):
        return bool(_SIZE_FUNCTION.fullmatch(ast.unparse(node.func)))
    if isinstance(node, ast.Constant):
        return bool(_SIZE_CONSTANT.fullmatch(str(node.value)))
    return isinstance(node, _SIZE_SYNTAX)
