"""The Jinja environment that renders every template."""

from functools import cache
from typing import Any

import jinja2

from nlfgen._resources import TEMPLATES


@cache
def environment() -> jinja2.Environment:
    made = jinja2.Environment(
        loader=jinja2.FileSystemLoader(TEMPLATES),
        undefined=jinja2.StrictUndefined,
        autoescape=jinja2.select_autoescape(["html.j2"]),
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
        auto_reload=False,
    )
    made.filters |= {"code": repr, "doc": _for_docstring}
    return made


def _for_docstring(value: Any) -> str:
    """A name, a list of names or a dict of values, as text that cannot end a docstring."""
    if isinstance(value, dict):
        value = [f"{name} = {number}" for name, number in value.items()]
    text = value if isinstance(value, str) else ", ".join(value) or "none"
    return "".join(repr(character)[1:-1] for character in text).replace('"', '\\"')


def render(template: str, /, **context: Any) -> str:
    return environment().get_template(template).render(**context)
