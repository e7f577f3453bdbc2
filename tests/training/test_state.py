"""A training keeps the weights that belong to the validations that it names."""

from hypothesis import example, given, settings
from hypothesis import strategies as st

from prgf_tf.workflows.training.state import TrainingState
from prgf_tf.workflows.training.validation import ValidationScore

MERITS_AND_HARMS = st.tuples(st.floats(0.4, 0.6), st.sampled_from([None, "lost accuracy"]))


@settings(derandomize=True, deadline=None)
@given(st.lists(MERITS_AND_HARMS, max_size=8))
@example([(0.5, None), (0.49, "lost accuracy"), (0.47, None)])
def test_the_kept_weights_are_those_of_the_best_and_of_the_too_costly_validation(validations):
    state = TrainingState(recipe=None, class_weights=[])
    for step, (merit, harm) in enumerate([(0.0, None), *validations]):
        score = ValidationScore(step / 8, 100, 0.9, [merit], merit, 1.0, False, harm)
        state.add(score, lambda score=score: [score])
        assert state.best_weights == [state.best]
        assert state.too_costly is None or state.costly_weights == [state.too_costly]
