"""Reading a model file in the encodings in which editors and shells save it."""

import ast
import codecs
import io
import tokenize
from pathlib import Path

_UNREADABLE = "\N{REPLACEMENT CHARACTER}"
# UTF-32's little-endian mark begins as UTF-16's does, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# With no mark: which of the first four bytes are zero, given that code begins in ASCII.
_ZEROS = {(1, 2, 3): "utf-32-le", (0, 1, 2): "utf-32-be", (1, 3): "utf-16-le", (0, 2): "utf-16-be"}


def _encoding(data: bytes) -> str:
    """The one that the file shows or declares (PEP 263), or else UTF-8."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    zeros = tuple(index for index, byte in enumerate(data[:4]) if byte == 0)
    if zeros in _ZEROS:
        return _ZEROS[zeros]
    in_ascii = data.decode("ascii", "replace").encode()
    return tokenize.detect_encoding(io.BytesIO(in_ascii).readline)[0]


def _unreadable_string(tree: ast.Module) -> int | None:
    """The first line of a string that has an unreadable character, and is not a docstring."""
    docstrings = {node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)}
    lines = [
        node.lineno
        for node in ast.walk(tree)
        if isinstance(node, ast.Constant)
        and node not in docstrings
        and _UNREADABLE in str(node.value)
    ]
    return min(lines, default=None)


def _unknown_encoding(line: int | None, encoding: str) -> ValueError:
    return ValueError(
        f"line {line} is not valid {encoding.upper().removesuffix('-SIG')}, and the file's true "
        f"encoding cannot be told. Save it as UTF-8, or name its code page in its first line, as "
        f"in # coding: cp1252"
    )


def parse(path: Path) -> ast.Module:
    """A code page cannot be guessed, but in comments and docstrings it changes nothing."""
    data = path.read_bytes()
    encoding = _encoding(data)
    try:
        text, is_whole = data.decode(encoding), True
    except UnicodeDecodeError:
        text, is_whole = data.decode(encoding, "replace"), False
    text = text.removesuffix("\x1a")  # DOS's mark for the end of a file
    if "\0" in text:
        raise ValueError(
            "it is not text in one encoding: it holds zero bytes, as when lines in UTF-16 are "
            "added to a file in UTF-8. Save the model's Python code as UTF-8."
        )
    if is_whole:
        return ast.parse(text, str(path))
    try:
        tree = ast.parse(text, str(path))
    except SyntaxError as error:
        if _UNREADABLE not in error.msg and "bytes can only" not in error.msg:
            raise
        raise _unknown_encoding(error.lineno, encoding) from None
    if line := _unreadable_string(tree):
        raise _unknown_encoding(line, encoding)
    return tree
