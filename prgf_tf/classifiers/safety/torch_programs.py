"""Checks a `.pt2` file.

PyTorch evaluates its sizes as Python, writes its names into the source of a `forward` method,
imports the modules that its inputs and outputs name, and loads any compiled library in it.
"""

import ast
import json
import re
import zipfile
from typing import Any

from prgf_tf.classifiers.safety.refusal import unsafe
from prgf_tf.core.errors import InputError

_PICKLED_OBJECT = re.compile(r"(opaque|custom)_obj")
_PROGRAM = re.compile(r"[^/]*/(models/.+|data/.+\.json)|serialized_exported_program\.json", re.S)
_NAME = re.compile(r"[\w .+\-/:]*")
_NEVER_RUN = ("as_string", "as_strings", "guards_code")  # guards are left out when it is loaded
_OPERATOR = re.compile(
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
_ARITHMETIC = (
    *(ast.Expression, ast.Name, ast.Load, ast.keyword, ast.Tuple),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
)


def pickle_refusal() -> InputError:
    return unsafe("it holds pickled objects, which can run code")


def check_program(archive: zipfile.ZipFile) -> None:
    for member in archive.infolist():
        name = member.filename.lower()  # PyTorch's reader ignores case
        if _PICKLED_OBJECT.search(name):
            raise pickle_refusal()
        if "/data/aotinductor/" in name:
            raise unsafe("it holds compiled code, which would run on loading")
        if _PROGRAM.fullmatch(name) and not member.is_dir():
            _check_value(json.loads(archive.read(member)), "", "")


def _check_value(value: Any, key: str, outer_key: str) -> None:
    if isinstance(value, dict):
        for name, child in value.items():
            if name in ("__enum__", "default_factory_module"):
                raise unsafe("its inputs or outputs name a module, which would be imported")
            _check_text(name, "", "")
            _check_value(child, name, key)
    elif isinstance(value, list):
        for child in value:
            _check_value(child, key, outer_key)
    elif isinstance(value, str):
        _check_text(value, key, outer_key)


def _check_text(text: str, key: str, outer_key: str) -> None:
    if key in ("in_spec", "out_spec", "context") and text.startswith(("[", "{", '"')):
        _check_value(json.loads(text), "", "")  # JSON within JSON
        return
    if key == "expr_str":
        is_allowed = _is_arithmetic(text)
    elif key in ("target", "as_operator"):
        is_allowed = bool(_OPERATOR.fullmatch(text))
    else:
        is_allowed = key in _NEVER_RUN or outer_key == "metadata" or bool(_NAME.fullmatch(text))
    if not is_allowed:
        raise unsafe(f"it holds {text[:100]!r}, which could run code or reach other files")


def _is_arithmetic(text: str) -> bool:
    try:
        nodes = list(ast.walk(ast.parse(text, mode="eval")))
    except (SyntaxError, ValueError):
        return False
    for node in nodes:
        if isinstance(node, ast.Call):
            is_allowed = bool(_SIZE_FUNCTION.fullmatch(ast.unparse(node.func)))
        elif isinstance(node, ast.Constant):  # SymPy evaluates text too
            is_allowed = bool(re.fullmatch(r"[\w.+-]*", str(node.value)))
        else:
            is_allowed = isinstance(node, _ARITHMETIC)
        if not is_allowed:
            return False
    return True
