"""Running one torch operator for the simulated card."""

import weakref

import torch
from torch._C import DispatchKey, _SetExcludeDispatchKeyGuard
from torch.utils._python_dispatch import TorchDispatchMode

from simulated import rules
from simulated.tensor import CardTensor, is_on_card

DOUBLE = (torch.float64, torch.complex128)


class Operators(TorchDispatchMode):
    """As a mode, it also sees the operators that get no tensor of the card: factories and uploads."""

    def __init__(self, card):
        super().__init__()
        self.card, self._pinned = card, weakref.WeakSet()

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        return self.run(operator, args, kwargs or {})

    def run(self, operator, args, kwargs):
        # Torch has turned these off by now, and the held tensors need them to resolve a lazy conjugate.
        with _SetExcludeDispatchKeyGuard(DispatchKey.Conjugate, False):  # noqa: SIM117
            with _SetExcludeDispatchKeyGuard(DispatchKey.Negative, False):
                return self._run(operator, args, kwargs)

    def _run(self, operator, args, kwargs):
        tensors = list(_tensors_in([*args, *kwargs.values()]))
        on_card, on_host = ([x for x in tensors if isinstance(x, CardTensor) == wanted] for wanted in (True, False))
        ends_on_card = is_on_card(kwargs["device"]) if kwargs.get("device") is not None else bool(on_card)
        if not on_card and not ends_on_card:
            return self._on_host(operator, args, kwargs)
        rules.check(operator, args, kwargs, on_card, on_host)
        options = {name: _mapped(_held, value) for name, value in kwargs.items()}
        options |= {"device": torch.device("cpu")} if "device" in options else {}
        result = operator(*_mapped(_held, args), **options)
        self._count(operator, args, kwargs, [*on_card, *_tensors_in([result])], ends_on_card)
        if operator._schema.is_mutable:
            return _mapped(lambda values: _written(values, on_card), result)
        return _mapped(CardTensor, result) if ends_on_card else result

    def _on_host(self, operator, args, kwargs):
        if not kwargs.get("pin_memory"):
            return operator(*args, **kwargs)
        result = operator(*args, **kwargs | {"pin_memory": False})
        self._pinned.add(result.untyped_storage())
        return result

    def _count(self, operator, args, kwargs, touched, ends_on_card):
        name, note = rules.name_of(operator), self.card.note
        if name == "_to_copy" and args[0].is_cuda != ends_on_card:
            return self._count_copy(args[0], kwargs.get("non_blocking"))
        if name == "copy_" and args[0].is_cuda != args[1].is_cuda and (args[1].is_cuda or args[1].ndim):
            return self._count_copy(args[1], args[2:3] == (True,))
        for index in args[1] if name in rules.INDEXING else ():
            if index is not None and not index.is_cuda:
                self._count_copy(index, non_blocking=False)
        if rules.waits(operator, args, kwargs):
            note("waits")
        if rules.does_work(operator):
            note("launches")
            if any(tensor.dtype in DOUBLE for tensor in touched):
                note("float64")
            if rules.is_unordered(operator, args):
                note("unordered sums")

    def _count_copy(self, source, non_blocking):
        self.card.note("downloads" if source.is_cuda else "uploads")
        if not source.is_cuda and source.untyped_storage() in self._pinned:
            self.card.note("pinned uploads")
        if source.is_cuda or not non_blocking:
            self.card.note("waits")


def _held(tensor):
    return tensor.held if isinstance(tensor, CardTensor) else tensor


def _written(values, on_card):
    """The tensor that an operator changed in place. It may have changed its shape too."""
    for tensor in on_card:
        if tensor.held is values:
            if (tensor.shape, tensor.stride()) != (values.shape, values.stride()):
                with torch._C._DisableTorchDispatch():
                    tensor.data = CardTensor(values)
            return tensor
    return values


def _tensors_in(values):
    for value in values:
        if isinstance(value, torch.Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from _tensors_in(value)


def _mapped(function, value):
    if isinstance(value, torch.Tensor):
        return function(value)
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(_mapped(function, item) for item in value)
    return value
