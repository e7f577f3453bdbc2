"""The flags of `prgf attack`."""

from prgf_tf.attacks.catalogue import AUTHORS_NAMES, METHODS
from prgf_tf.cli import flag_sets
from prgf_tf.cli.flag_sets import FlagSet
from prgf_tf.core.parameters import Parameters


def attack_flags() -> FlagSet:
    flag = FlagSet(
        "attack",
        "Attacks an image classifier by queries. With no --model and no images, runs a "
        "demo.\nExit status: 0 done, 1 the run or an image failed, 2 wrong input, 3 --fail_above.",
    )
    usual = Parameters()
    flag_sets.define_inputs(flag, "inception-v3")

    names = f"{', '.join(METHODS)}; or the authors' {', '.join(AUTHORS_NAMES)}"
    flag.text(
        "method",
        None,
        f"One of {names}; or python:MODULE:NAME. "
        "By default prgf_bs, or else one that serves the threat.",
    )
    flag.text("norm", "l2", "Another spelling of --threat.")
    flag_sets.define_threat(flag)
    flag.text("preset", None, "imagenet or cifar10: loss, epsilon, step and sigma. By image size.")
    flag.number("epsilon", None, "The size of the threat in its unit, such as 8/255 for linf.")
    flag.number("step_size", None, "The length of a step, in the same norm.")
    flag.number("sigma", None, "The l2 length of a probe: the change of a pixel times sqrt(D).")
    flag.text("loss", None, "ce (cross-entropy) or cw (margin).")
    flag.whole("max_queries", usual.max_queries, "The budget for each image.")
    flag_sets.define_goal(flag)
    flag_sets.define_labels_only(flag)
    flag.switch("quantize", "Success counts only for an 8-bit image inside the ball.")
    flag.text("combine", usual.combine, "projection or average, for several surrogates.")
    flag.switch("dataprior", "Draws probes on a coarse grid (the data-dependent prior).")
    flag.whole("dataprior_size", usual.dataprior_size, "The side of that grid.")
    flag.number("gamma", float(usual.gamma), "A^2 D/d for --dataprior, or `estimate`.", "estimate")
    flag.number("fixed_const", usual.fixed_const, "Lambda or mu of the methods that fix them.")
    flag.whole("samples_per_draw", usual.samples_per_draw, "Probes for one gradient estimate (q).")
    flag.several("without", "Parts of prgf_plus or prgf_label to switch off, for an ablation.")
    flag.whole("seed", usual.seed, "The seed of every image's random stream.")
    flag.text("rng", usual.rng, "tf, or numpy for the authors' random stream.")

    flag.repeated("fail_above", "Exits with 3 unless the success rate (0 to 1) is at most this.")
    flag.switch("trace", "Adds [queries, loss] after each step to each result.")
    flag.switch("show_true", "Prints each estimate's cosine with the true gradient, uncounted.")
    flag.switch("show_loss", "Prints the loss along each estimate, uncounted.")
    flag_sets.define_running(flag)
    return flag
