"""YAML as text with line numbers. Nothing is constructed, so no tag or key can run code."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import yaml

from kpde.errors import InputError


class _Located(InputError):
    """An error that already names its place."""


@dataclass(frozen=True)
class Entry:
    """A YAML node, and where it came from."""

    node: yaml.Node
    source: str
    key: str
    numbered: bool

    def error(self, message: str) -> InputError:
        line = f", line {self.node.start_mark.line + 1}" if self.numbered else ""
        return _Located(f"{self.source}{line}{f' ({self.key})' if self.key else ''}: {message}")

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Put this entry's place in front of an error raised within."""
        try:
            yield
        except _Located:
            raise
        except InputError as error:
            raise self.error(str(error)) from None

    @property
    def is_text(self) -> bool:
        return isinstance(self.node, yaml.ScalarNode)

    @property
    def is_mapping(self) -> bool:
        return isinstance(self.node, yaml.MappingNode)

    @property
    def is_inline(self) -> bool:
        """Whether it is a file's list in square brackets."""
        return self.numbered and isinstance(self.node, yaml.SequenceNode) and bool(self.node.flow_style)

    @property
    def is_empty(self) -> bool:
        return self.is_text and self.node.value in ("", "null", "~")

    def text(self) -> str:
        if not self.is_text:
            raise self.error("expected plain text. Remove any colon, braces or square brackets from it.")
        return str(self.node.value).strip()

    def items(self) -> list["Entry"]:
        """The members of a list. One text counts as a list of one."""
        if self.is_mapping:
            raise self.error("expected a list, as in [a, b] or lines that start with '- '.")
        if self.is_text:
            return [] if self.is_empty else [self]
        return [Entry(node, self.source, self.key, self.numbered) for node in self.node.value]

    def mapping(self, example: str, bare: bool = False) -> dict[str, tuple["Entry", "Entry"]]:
        """The key and value entries of a mapping, by the key's text. If `bare`, a list of keys will do."""
        if self.is_empty:
            return {}
        if self.is_mapping:
            nodes = self.node.value
        elif bare and all(key.is_text for key in self.items()):
            nodes = [(key.node, yaml.ScalarNode("", "", key.node.start_mark)) for key in self.items()]
        else:
            raise self.error(f"expected names with values, as in {example}.")
        found = {}
        for key_node, value_node in nodes:
            key = Entry(key_node, self.source, self.key, self.numbered)
            if key.text() in found:
                raise key.error(f"'{key.text()}' is given twice. Keep one.")
            found[key.text()] = (key, Entry(value_node, self.source, self.key or key.text(), self.numbered))
        return found


def read_document(text: str, source: str, numbered: bool) -> Entry:
    plain = text.translate({ord("\t"): "  ", 0xA0: " ", 0xFEFF: "", 0x201C: '"', 0x201D: '"'})
    # A file pasted from a page of Markdown keeps its fence. Blanking it keeps the line numbers.
    plain = re.sub(r"(?m)^```\w* *$", "", plain)
    try:
        node = yaml.compose(plain, Loader=yaml.BaseLoader)
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        line = f", line {mark.line + 1}" if mark else ""
        cause = getattr(error, "problem", None) or "it cannot be read"
        raise InputError(f"{source}{line}: not YAML ({cause}). Check the indentation and brackets.") from None
    if node is None:
        raise InputError(f"{source} is empty. It needs axes, solution, forcing, equations and conditions.")
    return Entry(node, source, "", numbered)
