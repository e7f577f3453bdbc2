"""A gradient through the decisions within a model: comparisons, votes, gates, neighbour searches.

Their results are flags or indices, which carry no gradient. Each gets a soft version beside it, a
sigmoid or a softmax. Where the model makes floats of them again, the forward pass stays exact and
the way back follows the soft version. A decision that cannot be followed so is reported.

Nothing here is of one framework: each supplies `Arrays` and `DecisionOperation`s.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any, Protocol

Tensor = Any
_FEW = 64  # values for an image. More are steps within a layer, each of little weight
_MOST_ROUTES = 4  # of a gate
_MOST_TRIED = 32  # options of a choice, for which an operation is run once each
_NEAR_OPTIONS, _NEAR_SHARE = 8, 4  # they set the width of a softmax, and of a sigmoid
_OTHER_BRANCHES = 3.0  # times the softness is how far the branches not taken count


class Kind(Enum):
    COMPARES = auto()  # `on_floats` gives a difference that is positive where it holds
    MATCHES = auto()  # the same, and it holds at zero
    CHOOSES = auto()  # `on_floats` gives scores, with the options along the last axis
    MOVES = auto()  # it rearranges its first input, or joins several
    MAPS = auto()  # each index gives a value or a row of its own
    COUNTS = auto()  # `on_floats` does to shares what it does to flags and counts
    POOLS = auto()  # it takes the most common index along `axis`
    SELECTS = auto()  # among its other inputs


@dataclass(frozen=True)
class DecisionOperation:
    name: str
    kinds: Sequence[Kind]  # in the order in which they are tried
    run: Callable[[list[Tensor]], list[Tensor]]
    on_floats: Callable[[list[Tensor]], Tensor]
    axis: int = -1


class Arrays(Protocol):
    """`numpy` has NumPy's functions for the framework's tensors."""

    numpy: Any

    def key(self, values: Tensor) -> Hashable: ...
    def has_gradient(self, values: Tensor) -> bool: ...
    def is_float(self, values: Tensor) -> bool: ...
    def is_flag(self, values: Tensor) -> bool: ...
    def size(self, values: Tensor) -> int: ...  # but for a batch axis of unknown length
    def length(self, values: Tensor) -> Any: ...
    def size_an_image(self, values: Tensor) -> float: ...
    def floats(self, values: Tensor) -> Tensor: ...
    def cast_like(self, values: Tensor, like: Tensor) -> Tensor: ...
    def detached(self, values: Tensor) -> Tensor: ...
    def shaped_like(self, values: Tensor, like: Tensor) -> Tensor: ...
    def spread_like(self, values: Tensor, like: Tensor) -> Tensor: ...
    def numbered(self, like: Tensor) -> Tensor: ...  # 0, 1, 2 and so on, in its shape
    def by_image(self, values: Tensor) -> Tensor: ...  # a row for each
    def rows(self, table: Tensor, places: Tensor) -> Tensor: ...
    def redirected(self, values: Tensor, signs: Tensor) -> Tensor: ...  # its gradient, where not 0
    def softmax(self, scores: Tensor) -> Tensor: ...
    def highest(self, scores: Tensor, count: int) -> Tensor: ...


@dataclass(frozen=True)
class _Choice:
    """The soft version of indices. That of a flag or a count is a tensor of floats."""

    weights: Tensor  # [choice, option]
    places: Tensor  # for each index, its row of the weights
    values: Tensor  # what each option has become


class SoftDecisions:
    def __init__(self, arrays: Arrays, softness: Tensor, holds_gates: Tensor, classes: int) -> None:
        self._arrays, self._numpy = arrays, arrays.numpy
        self._softness, self._few = softness, max(_FEW, classes)
        self._holds_gates = holds_gates
        self._soft: dict[Hashable, Any] = {}
        self._unseen: dict[Hashable, frozenset[str]] = {}
        self._alive: list[Tensor] = []  # their keys must not be used again
        self.bridged: set[str] = set()
        self.has_major = self.has_minor = False  # among those that are bridged

    def is_decision(self, values: Tensor) -> bool:
        return self._arrays.key(values) in self._soft

    def is_major(self, values: Tensor) -> bool:
        return self.is_decision(values) and self.are_few(values)

    def are_few(self, values: Tensor) -> bool:
        return self._arrays.size_an_image(values) <= self._few

    def may_route(self, values: Tensor) -> bool:
        return self._arrays.size_an_image(values) <= _MOST_ROUTES

    def unseen_in(self, values: Tensor) -> frozenset[str]:
        """The operations by which a decision reaches `values` without a gradient."""
        return self._unseen.get(self._arrays.key(values), frozenset())

    def pass_on(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], *more: str) -> None:
        if unseen := frozenset(more).union(*map(self.unseen_in, inputs)):
            self._alive += outputs
            self._unseen |= dict.fromkeys(map(self._arrays.key, outputs), unseen)

    def gated(self, scores: Tensor, compete: bool) -> Tensor:
        """The input of a sigmoid or, where they `compete`, of a softmax.

        A detector routes an attack to a sturdier branch, and the gradient may lead it there. Where
        gates are held, it leads away from their thresholds instead.
        """
        arrays = self._arrays
        if not self.may_route(scores):
            return scores
        rows = class_margins = arrays.by_image(scores)
        if compete:
            class_margins = rows - self._numpy.amax(rows, 1)[:, None]
        holds = arrays.floats(self._holds_gates[: arrays.length(rows)] > 0)
        signs = holds * (2 * arrays.floats(class_margins >= 0) - 1)
        return arrays.shaped_like(arrays.redirected(rows, signs), scores)

    def follow(
        self, operation: DecisionOperation, inputs: list[Tensor], outputs: list[Tensor]
    ) -> list[Tensor] | None:
        """The outputs with a gradient through any decision among the inputs, or else None."""
        softs = next(
            filter(None, (self._try(k, operation, inputs, outputs) for k in operation.kinds)), None
        )
        is_major = any(map(self.is_major, inputs))
        if not softs:
            self.pass_on(inputs, outputs, *[operation.name] * is_major)
            return None
        arrays, results = self._arrays, list(outputs)
        for index, (output, soft) in enumerate(zip(outputs, softs, strict=True)):
            if soft is not None and arrays.is_float(output):
                change = arrays.cast_like(soft - arrays.detached(soft), output)
                results[index] = arrays.detached(output) + change
                self.bridged.add(operation.name)
                self.has_major |= is_major
                self.has_minor |= not is_major
            elif soft is not None:
                self._soft[arrays.key(output)] = soft
                self._alive.append(output)
        self.pass_on(inputs, results)
        return results

    def _try(
        self, kind: Kind, operation: DecisionOperation, inputs: list[Tensor], outputs: list[Tensor]
    ) -> list[Any] | None:
        begins = kind in (Kind.COMPARES, Kind.MATCHES, Kind.CHOOSES)
        if not any(self.is_decision(t) or begins and self._arrays.has_gradient(t) for t in inputs):
            return None
        try:
            return getattr(self, f"_{kind.name.lower()}")(operation, inputs, outputs)
        except Exception:  # each framework has its own, for a use that the rule does not fit
            return None

    def _compares(self, operation: DecisionOperation, inputs: list[Tensor], _: Any) -> list[Any]:
        return [self._numpy.tanh(self._scaled_difference(operation, inputs) / 2) / 2 + 0.5]

    def _matches(self, operation: DecisionOperation, inputs: list[Tensor], _: Any) -> list[Any]:
        return [self._numpy.exp(-self._numpy.abs(self._scaled_difference(operation, inputs)))]

    def _scaled_difference(self, operation: DecisionOperation, inputs: list[Tensor]) -> Tensor:
        """Scaled by itself, a lone gate's slope grows as it nears its threshold."""
        arrays, difference = self._arrays, operation.on_floats([*map(self._as_floats, inputs)])
        rows = arrays.by_image(self.gated(difference, False))
        width = self._numpy.mean(self._numpy.abs(arrays.detached(rows)), 1)[:, None]
        near = min(_NEAR_SHARE, max(arrays.size_an_image(difference), 1))
        return arrays.shaped_like(rows / (width / near + 1e-12), difference)

    def _chooses(
        self, operation: DecisionOperation, inputs: list[Tensor], outputs: list[Tensor]
    ) -> Any:
        arrays, chosen = self._arrays, outputs[-1]
        if arrays.is_float(chosen):
            return None
        scores = operation.on_floats([self._as_floats(inputs[0])])
        table = self._numpy.reshape(self.gated(scores, True), (-1, options := scores.shape[-1]))
        near = arrays.highest(arrays.detached(table), min(options, _NEAR_OPTIONS))
        typical = self._numpy.mean(arrays.detached(table), 1)[:, None]
        width = self._numpy.maximum((near[:, :1] - near[:, -1:]) / 2, (near[:, :1] - typical) / 6)
        weights = arrays.softmax(table / (width + 1e-12))
        places = arrays.numbered(scores[..., 0])
        if len(chosen.shape) == len(scores.shape):
            places = arrays.spread_like(
                self._numpy.moveaxis(places[..., None], -1, operation.axis), chosen
            )
        values = arrays.cast_like(arrays.numbered(weights[0]), chosen)
        return [*[None] * (len(outputs) - 1), _Choice(weights, places, values)]

    def _moves(self, operation: DecisionOperation, inputs: list[Tensor], _: Any) -> Any:
        softs = [self._soft.get(self._arrays.key(each)) for each in inputs]
        choices = [soft for soft in softs if isinstance(soft, _Choice)]
        if softs[0] is None:
            return None
        if not choices:
            pairs = zip(inputs, softs, strict=True)
            return operation.run([given if soft is None else soft for given, soft in pairs])
        places, start = list(inputs), 0
        for index, soft in enumerate(softs):
            if soft is not None:
                places[index] = soft.places + start
                start += self._arrays.length(soft.weights)
        weights = self._numpy.concatenate([choice.weights for choice in choices], 0)
        return [_Choice(weights, each, choices[0].values) for each in operation.run(places)]

    def _maps(
        self, operation: DecisionOperation, inputs: list[Tensor], outputs: list[Tensor]
    ) -> Any:
        """It is run once, on all the options in place of the indices."""
        arrays, (output,) = self._arrays, outputs
        softs = [self._soft.get(arrays.key(each)) for each in inputs]
        first, *others = (soft for soft in softs if soft is not None)
        if any(map(arrays.has_gradient, inputs)) or any(
            o.places is not first.places for o in others
        ):
            return None
        options, axes = first.weights.shape[1], [1] * (len(first.places.shape) - 1)
        (mapped,) = operation.run(
            [
                given if soft is None else self._numpy.reshape(soft.values, (options, *axes))
                for given, soft in zip(inputs, softs, strict=True)
            ]
        )
        width = arrays.size(mapped) // options
        if mapped.shape[0] != options or arrays.size(output) != width * arrays.size(first.places):
            return None
        if width == 1 and not arrays.is_float(output):
            places = first.places
            if len(places.shape) != len(output.shape):
                places = arrays.shaped_like(places, output)
            return [_Choice(first.weights, places, self._numpy.reshape(mapped, (options,)))]
        means = first.weights @ arrays.floats(self._numpy.reshape(mapped, (options, width)))
        return [arrays.shaped_like(arrays.rows(means, first.places), output)]

    def _counts(self, operation: DecisionOperation, inputs: list[Tensor], _: Any) -> list[Any]:
        return [operation.on_floats([*map(self._as_floats, inputs)])]

    def _pools(
        self, operation: DecisionOperation, inputs: list[Tensor], outputs: list[Tensor]
    ) -> Any:
        arrays, choice = self._arrays, self._soft[self._arrays.key(inputs[0])]
        each = arrays.rows(choice.weights, choice.places)
        weights = self._numpy.mean(each, operation.axis % len(choice.places.shape))
        weights = self._numpy.reshape(weights, (-1, weights.shape[-1]))
        return [replace(choice, weights=weights, places=arrays.numbered(outputs[0])), None]

    def _selects(
        self, operation: DecisionOperation, inputs: list[Tensor], outputs: list[Tensor]
    ) -> Any:
        """It is run with each option everywhere, and the results are mixed."""
        arrays, (output,) = self._arrays, outputs
        place = next(index for index, each in enumerate(inputs) if self.is_decision(each))
        decision, mixed = inputs[place], 0.0
        if not self.is_major(decision) and any(map(arrays.has_gradient, inputs)):
            return None  # as in an activation that is written with a comparison
        for value, weight in self._options(decision):
            everywhere = arrays.spread_like(value, decision)
            (branch,) = operation.run([*inputs[:place], everywhere, *inputs[place + 1 :]])
            if tuple(branch.shape)[1:] != tuple(output.shape)[1:] or arrays.size(
                branch
            ) != arrays.size(output):
                return None
            branch = arrays.floats(branch)
            branch = self._numpy.where(self._numpy.isfinite(branch), branch, 0.0)
            taken = arrays.floats(decision == everywhere)
            slack = arrays.by_image(arrays.detached(weight) - taken)
            counted = self._numpy.clip(_OTHER_BRANCHES * self._softness, 0, 1)
            slack = slack * counted[: arrays.length(slack)]
            share = taken + weight - arrays.detached(weight) + arrays.shaped_like(slack, taken)
            mixed = mixed + self._aligned(share, branch, arrays.is_flag(decision)) * branch
        return [mixed]

    def _options(self, decision: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Each value that it can have, with its weight."""
        arrays, soft = self._arrays, self._soft[self._arrays.key(decision)]
        if arrays.is_flag(decision):
            share, yes = self._mean(soft), decision == decision
            return [(yes, share), (~yes, 1 - share)]
        if (options := soft.weights.shape[1]) > _MOST_TRIED:
            raise ValueError("too many options")
        weights = arrays.rows(soft.weights, soft.places)
        return [(soft.values[option], weights[..., option]) for option in range(options)]

    def _aligned(self, share: Tensor, branch: Tensor, is_flag: bool) -> Tensor:
        """Flags broadcast from the last axis. Indices lead, and those of a scatter are averaged."""
        if is_flag and len(share.shape) > 1:
            return share
        share = share[(..., *[None] * (len(branch.shape) - len(share.shape)))]
        if len(share.shape) == 2 and share.shape[1] not in (1, branch.shape[1]):
            return self._numpy.mean(share, 1)[:, None]
        return share

    def _mean(self, soft: Any) -> Tensor:
        if not isinstance(soft, _Choice):
            return soft
        means = soft.weights @ self._arrays.floats(soft.values)[:, None]
        return self._arrays.rows(means, soft.places)[..., 0]

    def _as_floats(self, values: Tensor) -> Tensor:
        """With its exact values, and the gradient of its soft version."""
        exact = self._arrays.floats(values)
        if not self.is_decision(values):
            return exact
        mean = self._mean(self._soft[self._arrays.key(values)])
        return exact + (mean - self._arrays.detached(mean))
