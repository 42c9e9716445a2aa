"""The flags that choose a method and its options, shared by the commands."""

import argparse
from typing import Any

from nlfgen.methods.catalogue import METHODS
from nlfgen.methods.options import FLAGS, parse_value


def add_method_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the method and its options")
    group.add_argument(
        "--method", default="auto", metavar="NAME", help=f"auto (default), {', '.join(METHODS)}"
    )
    for name, purpose in FLAGS.items():
        group.add_argument(
            f"--{name}", type=parse_value, default=argparse.SUPPRESS, metavar="X", help=purpose
        )


def method_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keywords for `nlfgen.compile`, `method` among them."""
    given = {name: getattr(arguments, name) for name in FLAGS if hasattr(arguments, name)}
    return {"method": arguments.method, **given}
