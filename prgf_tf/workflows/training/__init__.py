"""Hardens a Keras or PyTorch model by adversarial training (Madry et al. 2018).

Start reading at `workflow.py`, which takes a hardening through three stages:

1. `plan.py` loads the model, and has `split.py` divide the images.
2. `train.py` trains a copy of the model. `recipe.py` picks the learning rate and the augmentation,
   `schedule.py` runs the steps, `trainer.py` updates the weights, `adversaries.py` attacks the
   batches, and `validation.py` scores the weights so that `state.py` can choose the best.
3. `assessment.py` audits the model before and after the training.

Throughout the package, the *given* model is the user's original, which never changes. A *label
mask* is an N×classes array of booleans that marks each image's class, or its tags if the model is
multi-label.

Two modules are entry points of their own. `perturbing.py` offers the same attacks to a user's
training loop, and `cifar10.py` trains the paper's CIFAR-10 networks without any attack.
"""
