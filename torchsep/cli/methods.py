"""`torchsep methods`"""

from argparse import Namespace
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import yaml

from torchsep.cli import jobs
from torchsep.cli.status import DONE, report
from torchsep.cli.tables import print_table
from torchsep.compat import frozen
from torchsep.config.catalogue import MAIN_METHODS, builtin_file, builtin_methods, is_yaml, plugin_methods
from torchsep.config.overrides import Config, read_yaml
from torchsep.runtime.errors import TorchsepError

if TYPE_CHECKING:
    from torchsep.layers import Layer


def run(arguments: Namespace) -> int:
    if arguments.name:
        _show(arguments.name)
        return DONE
    builtin = builtin_methods()
    listed = {name: builtin[name] for name in MAIN_METHODS}
    for name, path in plugin_methods().items():
        try:
            listed[name] = read_yaml(path, "a method")
        except TorchsepError as error:
            report(error)
    others = {name: method for name, method in builtin.items() if name not in listed}
    print(jobs.described(), end="\n\n")
    _list(listed | others if arguments.all else listed)
    if not arguments.all:
        print(
            f"\n`torchsep methods --all` lists {len(others)} more: the papers' stacks and the classic methods.", end=""
        )
    print("\n`torchsep methods NAME` shows a method's layers and options.")
    print("Any other chain of layers runs by name too, such as method=lgm-nmf-gsmm, and so does method=FILE.yaml.")
    return DONE


def _list(methods: dict[str, Config]) -> None:
    rows = [(name, str(method.get("needs", "")), str(method.get("good_for", ""))) for name, method in methods.items()]
    print_table(("method", "needs", "good for"), rows)


def _show(name: str) -> None:
    if name == "auto":
        _list({name: builtin_methods()[name]})
        print("\nIt has no layers of its own. auto.OPTION=VALUE sets an option of whichever method it picks.")
        return
    from torchsep.config.method import make_method  # it imports torch, which the list does without

    method, path = make_method(name), Path(name) if is_yaml(name) else plugin_methods().get(name)
    if described := read_yaml(path, "a method") if path else builtin_file("method", name):
        _list({method.name: described})
    # An index into a default stack that has changed would pick a layer of the released one.
    example, indexed = None, name not in frozen.NESTED
    for place, layer in _places("method.layers", method.layers):
        print(f"\n{layer.kind}{f' ({place})' * indexed}: {(type(layer).__doc__ or '').partition(chr(10))[0]}")
        options = {key: meaning for key, meaning in layer.meanings().items() if key not in layer.nested()}
        if rows := [(key, as_typed(getattr(layer, key)), meaning) for key, meaning in options.items()]:
            print_table(("option", "value", "meaning"), rows)
            example = place, layer.kind, "=".join(rows[0][:2])
    if method.needs.stft:
        print("\n" + "  ".join(f"stft.{key}={as_typed(value)}" for key, value in method.config["stft"].items()))
    if example:
        place, kind, setting = example
        print(f"\n{method.name}.{setting} sets an option of every layer that has it,")
        print(f"{kind}.{setting} of every layer of that kind{f', and {place}.{setting} of that one' * indexed}.")


def as_typed(value: Any) -> str:
    """A value as an override spells it."""
    if isinstance(value, tuple | list):
        return f"[{','.join(map(as_typed, value))}]"
    return yaml.safe_dump(value).partition("\n")[0] if isinstance(value, bool | None) else str(value)


def _places(prefix: str, layers: Sequence["Layer"]) -> Iterator[tuple[str, "Layer"]]:
    for index, layer in enumerate(layers):
        yield f"{prefix}.{index}", layer
        for name in layer.nested():
            yield from _places(f"{prefix}.{index}.{name}", getattr(layer, name) or ())
