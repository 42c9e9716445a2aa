"""The Jinja environment that renders every template."""

from functools import cache
from typing import Any

import jinja2

from nlfgen._resources import TEMPLATES


@cache
def environment() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.FileSystemLoader(TEMPLATES),
        undefined=jinja2.StrictUndefined,
        autoescape=jinja2.select_autoescape(["html.j2"]),
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
        auto_reload=False,
    )


def render(template: str, /, **context: Any) -> str:
    return environment().get_template(template).render(**context)
