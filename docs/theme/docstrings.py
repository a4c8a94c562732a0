"""Prepares our docstrings for the reference: Sphinx's roles, shared descriptions and examples."""

import re

import griffe


def _one_name_each(match):
    """Repeat a description that several arguments share, so that each gets its type."""
    return "".join(f"    {name}:{match[2]}" for name in match[1].split(", "))


class Docstrings(griffe.Extension):
    def on_instance(self, *, obj, **_):
        if obj.docstring is not None:
            text = re.sub(r":(?:class|func|meth):`(?:~[\w.]+\.)?", "`", obj.docstring.value)
            text = re.sub(
                r"(?m)^    (\w+(?:, \w+)+):(.*\n?(?: {8}.*\n?)*)", _one_name_each, text + "\n"
            )
            obj.docstring.value = re.sub(r"(?ms)^(>>> .*)", r"```pycon\n\1```", text, count=1)
