"""Replies that hold a record for each image, as JSON and many libraries give them."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np


def columns_of(records: Sequence[Any]) -> dict[str, np.ndarray] | None:
    """A table for each field. None where the records are plain rows of numbers.

    A record is {field: values}, {class: score}, or a list of (class, score) or of {field: value}.
    """
    if not len(records):
        return None
    try:
        fields = [_fields(record) for record in records]
        if not fields[0]:
            return None
        return {name: np.array([each[name] for each in fields]) for name in fields[0]}
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError("its replies for the images differ in length or in form") from error


def _fields(record: Any) -> Mapping[str, Any]:
    if isinstance(record, Mapping):
        if len(record) > 1 and all(
            isinstance(value, float | np.floating) for value in record.values()
        ):
            return {"classes": list(record), "scores": list(record.values())}
        return record
    if not isinstance(record, list | tuple) or not record:
        return {}
    if isinstance(record[0], str) and _is_class_and_score(record):
        record = [record]
    if isinstance(record[0], Mapping):
        return {name: [entry[name] for entry in record] for name in record[0]}
    if isinstance(record[0], list | tuple) and _is_class_and_score(record[0]):
        return {"classes": [entry[0] for entry in record], "scores": [float(e[-1]) for e in record]}
    return {}


def _is_class_and_score(entry: Sequence[Any]) -> bool:
    """Keras's `decode_predictions` has a name between the two."""
    is_class = len(entry) in (2, 3) and isinstance(entry[0], str | int | np.integer)
    return is_class and isinstance(entry[-1], Real)
