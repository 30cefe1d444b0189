"""YAML from users. A few lines of it can nest without end, or stand for billions of values."""

from typing import Any

import yaml

from torchsep.runtime.errors import one_line

MOST_VALUES, MOST_DEPTH, MOST_CHARACTERS = 20_000, 40, 2**20


def load_yaml(text: str) -> Any:
    """Plain data. It raises ValueError for any fault."""
    if len(text) > MOST_CHARACTERS:
        raise ValueError("it is far too long")
    try:
        _check_size(text)
        return yaml.safe_load(text)
    # PyYAML lets through the errors of the conversions that a tag such as !!int asks for.
    except (yaml.YAMLError, LookupError, AttributeError, TypeError, ArithmeticError) as error:
        raise ValueError(one_line(error)) from None


def _check_size(text: str) -> None:
    """With every alias counted as what it stands for."""
    total, sizes = 0, dict[str | None, tuple[int, int]]()
    nested: list[tuple[str | None, int]] = []
    deepest: list[int] = [0]
    for event in yaml.parse(text, yaml.SafeLoader):
        if isinstance(event, yaml.CollectionStartEvent):
            sizes[event.anchor] = MOST_VALUES, 0  # until it is closed, an alias of it would hold itself
            nested.append((event.anchor, total))
            deepest.append(0)
        elif isinstance(event, yaml.CollectionEndEvent):
            (anchor, start), depth = nested.pop(), deepest.pop() + 1
            sizes[anchor], deepest[-1] = (total - start, depth), max(deepest[-1], depth)
        elif isinstance(event, yaml.AliasEvent):
            count, depth = sizes.get(event.anchor, (0, 0))
            total, deepest[-1] = total + count, max(deepest[-1], depth)
        total += 1
        if total > MOST_VALUES or len(nested) + deepest[-1] > MOST_DEPTH:
            raise ValueError("it nests too deeply or holds too many values")
