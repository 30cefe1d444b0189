"""A tensor that says that it is on cuda:0, and keeps its values in a CPU tensor."""

import numpy as np
import torch

GPU = torch.device("cuda", 0)
# Torch's C++ sees this device in place of CUDA, for which autograd would ask the driver.
STAND_IN = torch.device("meta")


def is_on_card(device):
    return torch.device(device).type in (GPU.type, STAND_IN.type)


class CardTensor(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl
    # `operators.run`, while a simulated card is in use.
    run = None

    device, is_cuda, is_meta = property(lambda self: GPU), property(lambda self: True), property(lambda self: False)

    @staticmethod
    def __new__(cls, values):
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset(), "dtype": values.dtype}
        tensor = torch.Tensor._make_wrapper_subclass(cls, values.shape, device=STAND_IN, **layout)
        torch._C._set_conj(tensor, values.is_conj())
        torch._C._set_neg(tensor, values.is_neg())
        tensor.held = values
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        return CardTensor.run(operator, args, kwargs or {})

    def to(self, *arguments, **options):
        def translated(value):
            return STAND_IN if isinstance(value, str | torch.device) and is_on_card(value) else value

        return super().to(*map(translated, arguments), **{name: translated(value) for name, value in options.items()})

    # Torch would turn the lists in these calls into tensors of the stand-in device, which have no values.
    def __getitem__(self, index):
        return super().__getitem__(_with_tensors(index))

    def __setitem__(self, index, value):
        super().__setitem__(_with_tensors(index), value)

    def new_tensor(self, data, dtype=None):
        return torch.tensor(data, dtype=dtype or self.dtype).to(GPU)

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("can't convert cuda:0 device type tensor to numpy. Use Tensor.cpu() first.")
        return self.detach().cpu().numpy(force=True)

    def __repr__(self):
        return f"{self.held!r} on {GPU}"

    def __format__(self, specification):
        return format(self.item(), specification) if self.ndim == 0 else repr(self)


def _with_tensors(index):
    if isinstance(index, tuple):
        return tuple(map(_with_tensors, index))
    return torch.as_tensor(index) if isinstance(index, list | np.ndarray) else index
