"""Gives a gradient to the decisions within a model: comparisons, votes, gates, neighbour searches.

A decision yields booleans or indices, which carry no gradient. So each gets a soft version beside
it, a sigmoid or a softmax, which is carried along through the operations that follow. Where the
model makes floats of the decision again, the forward pass stays exact and the backward pass follows
the soft version. A decision that cannot be followed in this way is reported.

Nothing here depends on a framework. `decision_operations.py` says what each must supply.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from prgf_tf.classifiers.backward.decision_operations import (
    Arrays,
    DecisionOperation,
    DecisionRule,
    Tensor,
)

# A decision is major if it has at most so many values an image, or no more than there are classes.
# One with more is a set of steps within a layer, each of little weight.
_MAX_MAJOR_SIZE = 64
_MAX_GATE_SIZE = 4  # a tensor with no more values an image may route the image between branches
_MAX_SELECTION_OPTIONS = 32  # limits the cost of a selection, which is run once for each option

# A comparison's sigmoid is narrower than the mean size of its differences by this factor, or by
# their number where that is less.
_SIGMOID_NARROWING = 4
# A choice's softmax is as wide as the larger of these two.
_NEAR_OPTIONS = 8  # half the spread among so many of the best scores
_SOFTMAX_NARROWING = 6  # the best score's distance from the mean, divided by this
# In a selection, this times the softness says how far the branches that were not taken count.
_UNTAKEN_BRANCH_WEIGHT = 3.0

_RULES_THAT_DECIDE = (DecisionRule.COMPARES, DecisionRule.MATCHES, DecisionRule.CHOOSES)


@dataclass(frozen=True)
class _SoftIndices:
    """Holds the soft version of a tensor of indices, as a distribution over options for each.

    The soft version of booleans or counts is simply a tensor of floats.

    Attributes:
        weights: A choices×options matrix, with a softmax in each row.
        weight_rows: For each index, its row of the weights. It has the shape of the indices.
        option_values: The value that each option stands for. At first that is its own number, and
            a lookup, such as that of a neighbour's class, changes it.
    """

    weights: Tensor
    weight_rows: Tensor
    option_values: Tensor


# A rule gives the soft version of each output of an operation, with None for an output that has
# none. It gives None in place of the list if it does not apply.
_SoftOutputs = list[Any] | None


class SoftDecisions:
    """Follows the decisions in one forward pass. Show it every operation, in order, by `follow`.

    Attributes:
        bridged: The names of the operations at which a decision became floats with a gradient.
        has_major: Whether one of those decisions had few values an image, as a vote has.
        has_minor: Whether one had many, as a threshold on every pixel has.
    """

    def __init__(self, arrays: Arrays, softness: Tensor, holds_gates: Tensor, classes: int) -> None:
        """Prepares for a batch of N images.

        Args:
            arrays: The framework's functions on tensors.
            softness: The N×1 softness of the gradient.
            holds_gates: N×1 values, positive where an image's gates are to stay as they are.
            classes: The number of the model's scores.
        """
        self._arrays = arrays
        self._numpy = arrays.numpy
        self._softness = softness
        self._holds_gates = holds_gates
        self._max_major_size = max(_MAX_MAJOR_SIZE, classes)
        self._soft_versions: dict[Hashable, Any] = {}
        self._unfollowed: dict[Hashable, frozenset[str]] = {}
        self._kept_alive: list[Tensor] = []  # or a new tensor could get the key of one of these
        self.bridged: set[str] = set()
        self.has_major = False
        self.has_minor = False

    def is_decision(self, values: Tensor) -> bool:
        """Returns whether the tensor is the discrete result of a decision, with a soft version."""
        return self._arrays.key(values) in self._soft_versions

    def is_major(self, values: Tensor) -> bool:
        """Returns whether the tensor is a decision with few values an image."""
        return self.is_decision(values) and self.are_few(values)

    def are_few(self, values: Tensor) -> bool:
        """Returns whether there are so few values an image that each may carry much weight."""
        return self._arrays.size_per_image(values) <= self._max_major_size

    def may_be_gate(self, values: Tensor) -> bool:
        """Returns whether the tensor is small enough to be a gate's scores."""
        return self._arrays.size_per_image(values) <= _MAX_GATE_SIZE

    def unfollowed_in(self, values: Tensor) -> frozenset[str]:
        """Returns the operations through which a decision reaches the tensor without a gradient."""
        return self._unfollowed.get(self._arrays.key(values), frozenset())

    def propagate_unfollowed(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], *new_names: str
    ) -> None:
        """Marks the outputs with the unfollowed decisions of the inputs, and with any new ones."""
        names = frozenset(new_names).union(*map(self.unfollowed_in, inputs))
        if names:
            self._kept_alive += outputs
            self._unfollowed |= dict.fromkeys(map(self._arrays.key, outputs), names)

    def with_gates_held(self, scores: Tensor, is_softmax: bool) -> Tensor:
        """Returns the input of a sigmoid or a softmax, with a gradient that can hold it in place.

        A detector routes an attack to a sturdier branch, and the gradient may lead it there. For
        the images whose gates are held, it leads away from the gate's threshold instead. Scores
        that are too many for a gate come back as they are.
        """
        arrays = self._arrays
        if not self.may_be_gate(scores):
            return scores
        per_image = arrays.rows_by_image(scores)
        # A sigmoid's threshold is 0. In a softmax, the best score is to rise and the rest to fall.
        over_threshold = per_image
        if is_softmax:
            over_threshold = per_image - self._numpy.amax(per_image, 1)[:, None]
        is_held = arrays.to_float32(self._holds_gates[: arrays.length(per_image)] > 0)
        sides = 2 * arrays.to_float32(over_threshold >= 0) - 1
        return arrays.reshape_like(arrays.with_gradient_signs(per_image, is_held * sides), scores)

    def follow(
        self, operation: DecisionOperation, inputs: list[Tensor], outputs: list[Tensor]
    ) -> list[Tensor] | None:
        """Follows an operation that has just been run, and returns the outputs to use for it.

        A float output keeps its values, and gets the gradient of its soft version. For any other
        output, the soft version is stored. The result is None if no rule applies.
        """
        soft_outputs = self._soft_outputs(operation, inputs, outputs)
        is_major = any(map(self.is_major, inputs))
        if soft_outputs is None:
            lost_here = [operation.name] if is_major else []
            self.propagate_unfollowed(inputs, outputs, *lost_here)
            return None

        arrays = self._arrays
        results = list(outputs)
        for index, (output, soft) in enumerate(zip(outputs, soft_outputs, strict=True)):
            if soft is None:
                continue
            if arrays.is_float(output):
                zero_with_gradient = arrays.cast_like(soft - arrays.detached(soft), output)
                results[index] = arrays.detached(output) + zero_with_gradient
                self.bridged.add(operation.name)
                self.has_major |= is_major
                self.has_minor |= not is_major
            else:
                self._soft_versions[arrays.key(output)] = soft
                self._kept_alive.append(output)
        self.propagate_unfollowed(inputs, results)
        return results

    def _soft_outputs(
        self, operation: DecisionOperation, inputs: list[Tensor], outputs: list[Tensor]
    ) -> _SoftOutputs:
        """Returns the result of the first of the operation's rules that applies."""
        for rule in operation.rules:
            if not self._has_input_for(rule, inputs):
                continue
            try:
                soft_outputs = self._apply(rule, operation, inputs, outputs)
            except Exception:
                # A rule fails on a use that it does not fit, such as booleans where it expects
                # indices. Each framework has its own errors for that.
                continue
            if soft_outputs:
                return soft_outputs
        return None

    def _has_input_for(self, rule: DecisionRule, inputs: list[Tensor]) -> bool:
        """Returns whether an input is a decision, or one from which this rule can make one."""
        if any(map(self.is_decision, inputs)):
            return True
        return rule in _RULES_THAT_DECIDE and any(map(self._arrays.has_gradient, inputs))

    def _apply(
        self,
        rule: DecisionRule,
        operation: DecisionOperation,
        inputs: list[Tensor],
        outputs: list[Tensor],
    ) -> _SoftOutputs:
        match rule:
            case DecisionRule.COMPARES:  # a sigmoid of the difference
                return [self._numpy.tanh(self._scaled_difference(operation, inputs) / 2) / 2 + 0.5]
            case DecisionRule.MATCHES:  # a peak where the difference is zero
                difference = self._scaled_difference(operation, inputs)
                return [self._numpy.exp(-self._numpy.abs(difference))]
            case DecisionRule.CHOOSES:
                return self._soften_choice(operation, inputs, outputs)
            case DecisionRule.MOVES:
                return self._soften_rearrangement(operation, inputs)
            case DecisionRule.MAPS:
                return self._soften_lookup(operation, inputs, outputs)
            case DecisionRule.COUNTS:
                return [self._run_on_floats(operation, inputs)]
            case DecisionRule.POOLS:
                return self._soften_majority(operation, inputs, outputs)
            case DecisionRule.SELECTS:
                return self._soften_selection(operation, inputs, outputs)

    def _scaled_difference(self, operation: DecisionOperation, inputs: list[Tensor]) -> Tensor:
        """Returns the difference of a comparison's sides, relative to its mean size in each image.

        A lone gate is thus scaled by itself, and its slope grows as it nears its threshold.
        """
        arrays = self._arrays
        difference = self._run_on_floats(operation, inputs)
        per_image = arrays.rows_by_image(self.with_gates_held(difference, is_softmax=False))
        mean_size = self._numpy.mean(self._numpy.abs(arrays.detached(per_image)), 1)[:, None]
        narrowing = min(_SIGMOID_NARROWING, max(arrays.size_per_image(difference), 1))
        return arrays.reshape_like(per_image / (mean_size / narrowing + 1e-12), difference)

    def _soften_choice(
        self, operation: DecisionOperation, inputs: list[Tensor], outputs: list[Tensor]
    ) -> _SoftOutputs:
        """Gives the indices from an `argmax` or a `top_k` a softmax over their options."""
        arrays = self._arrays
        indices = outputs[-1]
        if arrays.is_float(indices):  # it returns the best values alone, which have a gradient
            return None
        scores = operation.on_floats([self._with_soft_gradient(inputs[0])])
        weights = self._choice_weights(scores)

        weight_rows = arrays.arange_like(scores[..., 0])
        if len(indices.shape) == len(scores.shape):  # the k indices of a top k share their row
            weight_rows = self._numpy.moveaxis(weight_rows[..., None], -1, operation.axis)
            weight_rows = arrays.broadcast_like(weight_rows, indices)
        option_values = arrays.cast_like(arrays.arange_like(weights[0]), indices)
        other_outputs = [None] * (len(outputs) - 1)
        return [*other_outputs, _SoftIndices(weights, weight_rows, option_values)]

    def _choice_weights(self, scores: Tensor) -> Tensor:
        """Returns a choices×options softmax of the scores, whose width adapts to each choice."""
        arrays = self._arrays
        option_count = scores.shape[-1]
        held_scores = self.with_gates_held(scores, is_softmax=True)
        matrix = self._numpy.reshape(held_scores, (-1, option_count))
        top = arrays.top_values(arrays.detached(matrix), min(option_count, _NEAR_OPTIONS))
        mean = self._numpy.mean(arrays.detached(matrix), 1)[:, None]
        top_score = top[:, :1]
        width = self._numpy.maximum(
            (top_score - top[:, -1:]) / 2, (top_score - mean) / _SOFTMAX_NARROWING
        )
        return arrays.softmax(matrix / (width + 1e-12))

    def _soften_rearrangement(
        self, operation: DecisionOperation, inputs: list[Tensor]
    ) -> _SoftOutputs:
        """Rearranges or joins the soft versions just as the operation does the decisions."""
        softs = self._soft_versions_of(inputs)
        if softs[0] is None:
            return None
        soft_indices = [soft for soft in softs if isinstance(soft, _SoftIndices)]
        if not soft_indices:
            pairs = zip(inputs, softs, strict=True)
            return operation.run([exact if soft is None else soft for exact, soft in pairs])

        # The weights of all inputs are stacked, and the operation moves the references to them.
        new_inputs = list(inputs)
        first_row = 0
        for position, soft in enumerate(softs):
            if soft is not None:
                new_inputs[position] = soft.weight_rows + first_row
                first_row += self._arrays.length(soft.weights)
        weights = self._numpy.concatenate([each.weights for each in soft_indices], 0)
        option_values = soft_indices[0].option_values
        return [_SoftIndices(weights, each, option_values) for each in operation.run(new_inputs)]

    def _soften_lookup(
        self, operation: DecisionOperation, inputs: list[Tensor], outputs: list[Tensor]
    ) -> _SoftOutputs:
        """Follows an operation that maps each index to a constant value or row.

        It is run once more, on all the options in place of the indices. If each gives one discrete
        value, the result is soft indices again. Otherwise it is their mean under the weights.
        """
        arrays = self._arrays
        (output,) = outputs
        softs = self._soft_versions_of(inputs)
        choice, *others = (soft for soft in softs if soft is not None)
        if any(map(arrays.has_gradient, inputs)):
            return None
        if any(other.weight_rows is not choice.weight_rows for other in others):
            return None  # it combines different choices

        option_count = choice.weights.shape[1]
        unit_axes = [1] * (len(choice.weight_rows.shape) - 1)
        options_shape = (option_count, *unit_axes)
        all_options = [
            exact if soft is None else self._numpy.reshape(soft.option_values, options_shape)
            for exact, soft in zip(inputs, softs, strict=True)
        ]
        (mapped,) = operation.run(all_options)
        width = arrays.size(mapped) // option_count  # the number of values that an option gives
        if mapped.shape[0] != option_count:
            return None
        if arrays.size(output) != width * arrays.size(choice.weight_rows):
            return None

        if width == 1 and not arrays.is_float(output):
            weight_rows = choice.weight_rows
            if len(weight_rows.shape) != len(output.shape):
                weight_rows = arrays.reshape_like(weight_rows, output)
            option_values = self._numpy.reshape(mapped, (option_count,))
            return [_SoftIndices(choice.weights, weight_rows, option_values)]
        option_rows = arrays.to_float32(self._numpy.reshape(mapped, (option_count, width)))
        means = choice.weights @ option_rows
        return [arrays.reshape_like(arrays.gather_rows(means, choice.weight_rows), output)]

    def _soften_majority(
        self, operation: DecisionOperation, inputs: list[Tensor], outputs: list[Tensor]
    ) -> _SoftOutputs:
        """Gives the winner of a vote the mean of the voters' weights.

        The second output, which says where the winner stood, gets no soft version.
        """
        arrays = self._arrays
        votes = self._soft_versions[arrays.key(inputs[0])]
        weights_by_vote = arrays.gather_rows(votes.weights, votes.weight_rows)
        weights = self._numpy.mean(weights_by_vote, operation.axis % len(votes.weight_rows.shape))
        weights = self._numpy.reshape(weights, (-1, weights.shape[-1]))
        return [replace(votes, weights=weights, weight_rows=arrays.arange_like(outputs[0])), None]

    def _soften_selection(
        self, operation: DecisionOperation, inputs: list[Tensor], outputs: list[Tensor]
    ) -> _SoftOutputs:
        """Follows an operation in which a decision picks among branches.

        It is run once for each option, as if that were taken everywhere. The results are mixed.
        """
        arrays = self._arrays
        (output,) = outputs
        position = next(index for index, each in enumerate(inputs) if self.is_decision(each))
        decision = inputs[position]
        if not self.is_major(decision) and any(map(arrays.has_gradient, inputs)):
            return None  # as in an activation that is written with a comparison

        mixture = 0.0
        for value, weight in self._weighted_options(decision):
            option = arrays.broadcast_like(value, decision)
            (branch,) = operation.run([*inputs[:position], option, *inputs[position + 1 :]])
            if not self._have_same_shape(branch, output):
                return None
            branch = arrays.to_float32(branch)
            branch = self._numpy.where(self._numpy.isfinite(branch), branch, 0.0)
            share = self._branch_share(arrays.to_float32(decision == option), weight)
            mixture = mixture + self._align(share, branch, arrays.is_boolean(decision)) * branch
        return [mixture]

    def _weighted_options(self, decision: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Returns each value that a decision can take, with its weight at every element."""
        arrays = self._arrays
        soft = self._soft_versions[arrays.key(decision)]
        if arrays.is_boolean(decision):
            probability = self._expected_value(soft)
            all_true = decision == decision
            return [(all_true, probability), (~all_true, 1 - probability)]
        option_count = soft.weights.shape[1]
        if option_count > _MAX_SELECTION_OPTIONS:
            raise ValueError("too many options")
        weights = arrays.gather_rows(soft.weights, soft.weight_rows)
        return [(soft.option_values[index], weights[..., index]) for index in range(option_count)]

    def _have_same_shape(self, first: Tensor, second: Tensor) -> bool:
        """Compares two shapes, of which the first axis may have an unknown length."""
        has_same_rows = tuple(first.shape)[1:] == tuple(second.shape)[1:]
        return has_same_rows and self._arrays.size(first) == self._arrays.size(second)

    def _branch_share(self, is_taken: Tensor, weight: Tensor) -> Tensor:
        """Returns how much a branch counts in a selection, with the gradient of its soft weight.

        Without softness, the value is `is_taken`, which is 0 or 1, so that only the branch that was
        taken passes a gradient on. With more softness, the value moves toward the weight.
        """
        arrays = self._arrays
        shift = arrays.rows_by_image(arrays.detached(weight) - is_taken)
        blend = self._numpy.clip(_UNTAKEN_BRANCH_WEIGHT * self._softness, 0, 1)
        shift = shift * blend[: arrays.length(shift)]
        return is_taken + weight - arrays.detached(weight) + arrays.reshape_like(shift, is_taken)

    def _align(self, share: Tensor, branch: Tensor, is_boolean: bool) -> Tensor:
        """Returns a branch's share in a shape that broadcasts against the branch.

        Booleans of several axes broadcast from the last axis, as they are. Any other decision spans
        the branch's first axes. The indices of a scatter do not fit the second, and are averaged.
        """
        if is_boolean and len(share.shape) > 1:
            return share
        new_axes = [None] * (len(branch.shape) - len(share.shape))
        share = share[(..., *new_axes)]
        if len(share.shape) == 2 and share.shape[1] not in (1, branch.shape[1]):
            return self._numpy.mean(share, 1)[:, None]
        return share

    def _soft_versions_of(self, tensors: list[Tensor]) -> list[Any]:
        """Returns the soft version of each tensor, or None for one that is no decision."""
        return [self._soft_versions.get(self._arrays.key(each)) for each in tensors]

    def _run_on_floats(self, operation: DecisionOperation, inputs: list[Tensor]) -> Tensor:
        return operation.on_floats([self._with_soft_gradient(each) for each in inputs])

    def _with_soft_gradient(self, values: Tensor) -> Tensor:
        """Returns the exact values as floats. A decision gets the gradient of its soft version."""
        exact = self._arrays.to_float32(values)
        if not self.is_decision(values):
            return exact
        expected = self._expected_value(self._soft_versions[self._arrays.key(values)])
        return exact + (expected - self._arrays.detached(expected))

    def _expected_value(self, soft: Any) -> Tensor:
        """Returns a soft version as floats, in the shape of its decision."""
        if not isinstance(soft, _SoftIndices):
            return soft
        means = soft.weights @ self._arrays.to_float32(soft.option_values)[:, None]
        return self._arrays.gather_rows(means, soft.weight_rows)[..., 0]
