"""A Griffe extension, for attributes that share a line of a docstring."""

import re
from typing import Any

import griffe

_NAMES = re.compile(r"^ +\w+(, \w+)+:", re.MULTILINE)


class SharedLines(griffe.Extension):
    """Griffe takes what follows the first space for a type, so these spaces become unbreakable."""

    def on_class_instance(self, *, cls: griffe.Class, **_: Any) -> None:
        if cls.docstring is not None:
            text = cls.docstring.value
            cls.docstring.value = _NAMES.sub(lambda names: names[0].replace(", ", ",\xa0"), text)
