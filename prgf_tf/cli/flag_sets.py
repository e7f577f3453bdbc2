"""absl flags, with a set of their own for each command, and the groups that commands share."""

import os
import re
import shlex
import textwrap
from dataclasses import fields
from typing import Any, TypeVar

from absl import flags

from prgf_tf.classifiers.device import DEVICES
from prgf_tf.core.credentials import (
    HIDDEN,
    remember_secret,
    with_whole_addresses,
    without_secrets,
)
from prgf_tf.core.errors import InputError
from prgf_tf.core.values import parse_number
from prgf_tf.loading.options import LoadOptions

_Options = TypeVar("_Options")


class _NumberParser(flags.ArgumentParser[Any]):
    def __init__(self, words: tuple[str, ...]) -> None:
        self._words = words

    def parse(self, argument: Any) -> Any:
        try:
            return argument if argument in self._words else parse_number(str(argument))
        except ValueError as error:
            raise ValueError(" or ".join([str(error), *self._words])) from None


class _NumbersParser(flags.ArgumentParser[Any]):
    def parse(self, argument: Any) -> Any:
        return [_NumberParser(()).parse(part.strip()) for part in str(argument).split(",")]


class _ListParser(flags.ListParser):
    def parse(self, argument: Any) -> Any:
        return with_whole_addresses(super().parse(argument))


class _PlainAddressParser(flags.ArgumentParser[Any]):
    def parse(self, argument: Any) -> Any:
        if without_secrets(argument) != argument:
            raise ValueError("expected an address without a user, a password or a query")
        return argument


class FlagSet:
    """Define flags, call `parse`, then read them as attributes."""

    def __init__(self, command: str, purpose: str, operands: str = "") -> None:
        self._command, self._purpose, self._operands = command, purpose, operands
        self._values = flags.FlagValues()
        self._values.set_gnu_getopt(True)
        self._order: list[str] = []
        self.command_line = ""

    def __getattr__(self, name: str) -> Any:
        return getattr(self._values, name)

    def text(self, name: str, default: str | None, help_text: str) -> None:
        self._define(flags.DEFINE_string, name, default, help_text)

    def choice(self, name: str, default: str | None, choices: list[str], help_text: str) -> None:
        self._define(flags.DEFINE_enum, name, default, choices, help_text)

    def several(self, name: str, help_text: str) -> None:
        self._define_parsed(_ListParser(), name, None, help_text)

    def plain_address(self, name: str, help_text: str) -> None:
        """Defines an address for a library that takes no credentials there, and would log them."""
        self._define_parsed(_PlainAddressParser(), name, None, help_text)

    def repeated(self, name: str, help_text: str) -> None:
        """Defines a text flag that may be given several times, and is read as a list."""
        self._define(flags.DEFINE_multi_string, name, None, help_text)

    def switch(self, name: str, help_text: str, default: bool | None = False) -> None:
        self._define(flags.DEFINE_boolean, name, default, help_text)

    def whole(
        self, name: str, default: int | None, help_text: str, lowest: int | None = None
    ) -> None:
        self._define(flags.DEFINE_integer, name, default, help_text, lowest)

    def number(self, name: str, default: float | None, help_text: str, *words: str) -> None:
        self._define_parsed(_NumberParser(words), name, default, help_text)

    def numbers(self, name: str, help_text: str) -> None:
        self._define_parsed(_NumbersParser(), name, None, help_text)

    def _define_parsed(self, parser: Any, name: str, default: Any, help_text: str) -> None:
        flags.DEFINE(parser, name, default, help_text, self._values, flags.ArgumentSerializer())
        self._order.append(name)

    def _define(self, define: Any, name: str, *arguments: Any) -> None:
        define(name, *arguments, flag_values=self._values)
        self._order.append(name)

    def given(self, name: str) -> bool:
        return bool(self._values[name].present)

    def build(self, options: type[_Options], **more: Any) -> _Options:
        """A dataclass, from the flags that are named like its fields."""
        return options(**self.for_fields_of(options) | more)

    def for_fields_of(self, options: type) -> dict[str, Any]:
        names = (field.name for field in fields(options))
        return {name: getattr(self, name) for name in names if name in self._values}

    def parse(self, arguments: list[str]) -> list[str]:
        """Returns what is not a flag. `--help` prints and exits."""
        if {"-h", "--help", "--helpfull", "--helpshort"} & set(arguments):
            print(self._help())
            raise SystemExit(0)
        try:
            expanded = self._values.read_flags_from_files(arguments)
            public = self._public(expanded)  # first, so that errors hide the same secrets
            operands = self._values(["prgf", *expanded])[1:]
        except (flags.Error, UnicodeError) as error:
            raise InputError(" ".join(str(error).split())) from error
        if operands and not self._operands:
            raise InputError(f"unexpected argument {operands[0]}; flags look like --name=value")
        self.command_line = shlex.join(["prgf", self._command, *public])
        return operands

    def _public(self, arguments: list[str]) -> list[str]:
        """Returns the arguments without credentials. A value may follow its flag as a word."""
        public, name = [], ""
        for argument in arguments:
            start, value = "", argument
            if found := re.fullmatch(r"(--?(\w+)(?:=|$))(.*)", argument, re.DOTALL):
                start, name, value = found.groups()
            public.append(start + self._public_value(name, value))
        return public

    def _public_value(self, name: str, value: str) -> str:
        if name in ("token_env", "token_file") and _may_be_token(name, value):
            remember_secret(value.removeprefix("Bearer"))
            return HIDDEN
        if name in self._values and isinstance(self._values[name].parser, _ListParser):
            return ",".join(map(without_secrets, with_whole_addresses(value.split(","))))
        return without_secrets(value)

    def _help(self) -> str:
        lines = [f"usage: prgf {self._command} [flags] {self._operands}", "", self._purpose, ""]
        for flag in (self._values[name] for name in self._order):
            default = (
                ""
                if flag.default is None or flag.default is False
                else f" (default: {flag.default})"
            )
            lines.append(f"  --{flag.name}")
            lines += textwrap.wrap(
                flag.help + default, 96, initial_indent=" " * 6, subsequent_indent=" " * 6
            )
        return "\n".join(
            [*lines, "  --flagfile", "      Reads more flags from a file, one a line."]
        )


def _may_be_token(name: str, value: str) -> bool:
    """Tells whether the token itself may stand in place of its variable or file."""
    is_there = value in os.environ if name == "token_env" else os.path.exists(value)
    return bool(value) and not is_there


def define_inputs(flag: FlagSet, usual_model: str | None) -> None:
    flag.text(
        "model",
        usual_model,
        "hf://OWNER/NAME, a built-in name, a .toml card, a .keras, .h5, .tflite or .onnx file, a "
        "SavedModel, timm or transformers folder, a TF Hub handle, a server's address, or "
        "python:MODULE:CALLABLE.",
    )
    flag.several(
        "surrogates",
        "Models that give gradients; one with other classes gets a fitted head. `auto` takes a "
        "public one, and `search` the best of four. Else the target's card's; else `none`, or "
        "`auto` in an audit of large images.",
    )
    flag.text("input_dir", "images", "A folder of images, a .npy or .npz file, or CIFAR-10.")
    define_labels(flag)
    flag.whole("number_images", 1000, "How many images to take.", 1)
    flag.text("output_dir", None, "Where results go; a stopped run resumes. Else under outputs/.")
    flag.switch("overwrite", "Replaces the run that --output_dir holds.")


def define_labels(flag: FlagSet) -> None:
    flag.text(
        "labels",
        None,
        "A label file, or `predictions` to take the model's own predictions as the labels. Else "
        "`labels` there, class folders, or predictions.",
    )
    flag.whole("first_label", None, "The number that your labels give the first class: 0 or 1.", 0)


def define_threat(flag: FlagSet) -> None:
    flag.text(
        "threat",
        None,
        "What the attacker may do: linf, l2, l1, pixels, patch, spatial, blur, noise, brightness, "
        "contrast, jpeg, or python:MODULE:NAME for your own.",
    )
    flag.text("mask", None, "An image or .npy file that is white where the attacker may act.")


def define_goal(flag: FlagSet) -> None:
    flag.text("target_class", None, "The class to reach, or the tag to flip: a number or a name.")
    flag.several("source_classes", "Takes only the images of these classes.")
    flag.text("reject_class", None, "The class by which the model abstains; it is no success.")
    flag.text("goal", None, "python:MODULE:NAME, for a goal of your own.")


def define_labels_only(flag: FlagSet) -> None:
    flag.switch("labels_only", "Hides the target's scores: the attacker sees its best class alone.")


def define_running(flag: FlagSet) -> None:
    flag.switch(
        "checks", "Probes the target first for causes of a false result (--nochecks).", True
    )
    for define in (define_card, define_loading, define_serving, define_device, define_workers):
        define(flag)


def define_loading(flag: FlagSet) -> None:
    flag.text("checkpoint_dir", None, "Where to look for Slim checkpoints first.")
    flag.switch(
        "unsafe_load", "Lets a model file run code, write files and read those outside its folder."
    )
    flag.several("custom_objects", "Modules or .py files that define a Keras file's own layers.")


def define_card(flag: FlagSet) -> None:
    flag.text("signature", None, "The SavedModel signature to call.")
    flag.text("input_name", None, "The input that takes the images.")
    flag.text("output_name", None, "The output that holds the scores.")
    flag.whole("image_size", None, "The side of the images, for a model that takes any.", 1)
    flag.choice("defence", None, ["jpeg", "random"], "Puts one of the paper's defences in front.")


def card_overrides(flag: FlagSet) -> dict[str, Any]:
    keys = ("signature", "input_name", "output_name", "image_size", "defence")
    return {key: getattr(flag, key) for key in keys}


def define_serving(flag: FlagSet) -> None:
    usual = LoadOptions()
    flag.text("token_env", None, "The environment variable that holds a bearer token.")
    flag.text("token_file", None, "The file that holds a bearer token.")
    flag.text("ca_cert", None, "A PEM file of the authority that signed the server's certificate.")
    flag.number("max_qps", None, "The most images a second sent to a server, by all workers.")
    flag.number("timeout", usual.timeout, "Seconds to wait for a whole reply.")
    flag.whole("retries", usual.retries, "How often a request is repeated after a passing fault.")
    flag.number("max_request_mb", usual.max_request_mb, "The size that requests are split to.")
    flag.whole("concurrency", usual.concurrency, "Requests in flight at once.")


def define_device_choice(flag: FlagSet, usual: str = "auto") -> None:
    flag.choice("device", usual, list(DEVICES), "Where models run. `gpu` fails without one.")


def define_device(flag: FlagSet) -> None:
    define_device_choice(flag)
    flag.whole("batch_size", None, "Images in one call of the target. Chosen for the device.")
    flag.switch("xla", "Compiles the target with XLA (--noxla: never). On for a GPU.", None)


def define_workers(flag: FlagSet) -> None:
    flag.whole("workers", 1, "Ray actors to spread the images over.", 1)
    flag.plain_address("ray_address", "A Ray cluster; without --workers, one actor a GPU or node.")
    flag.number("ray_timeout", 300, "Seconds to wait for the cluster to start a worker.")
