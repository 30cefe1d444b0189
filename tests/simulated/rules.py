"""What CUDA refuses, and what an operator costs there."""

import functools

import torch

INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
PRODUCTS = {"mm", "bmm", "addmm", "baddbmm", "mv", "dot", "convolution"}
# These only allocate, or change how memory is seen.
IDLE = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided", "_unsafe_view", "resize_", "set_"}
# The host needs a value from the card: for a number, for the result's shape, or for a solver's status.
WAITING = {
    *("_local_scalar_dense", "equal", "allclose", "is_nonzero"),
    *("nonzero", "masked_select", "_unique2", "unique_dim", "unique_consecutive", "bincount"),
    *("_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_eig", "linalg_pinv", "linalg_lstsq"),
}
# These add floats in whatever order the card's threads come.
UNORDERED = {"cumsum", "index_add", "scatter_add", "scatter_reduce", "index_reduce", "histc", "put"}
# Beside the pointwise operators, these take a number in the form of a CPU tensor without axes.
TAKING_NUMBERS = {"fill", "masked_fill", "index_fill", "where", "floor_divide", "copy"}


def name_of(operator):
    return operator.overloadpacket.__name__


@functools.cache
def does_work(operator):
    return not (operator.is_view or torch.Tag.inplace_view in operator.tags or name_of(operator) in IDLE)


@functools.cache
def _takes_numbers(operator):
    plain = name_of(operator).rstrip("_")
    packet = getattr(torch.ops.aten, plain, None)
    forms = [getattr(packet, overload) for overload in packet.overloads()] if packet else []
    return plain in TAKING_NUMBERS or any(torch.Tag.pointwise in form.tags for form in forms)


@functools.cache
def _has_cuda_kernel(operator):
    return torch._C._dispatch_has_computed_kernel_for_dispatch_key(operator.name(), "CUDA")


def check(operator, args, kwargs, on_card, on_host):
    """Raise as CUDA would. `on_card` and `on_host` are the tensors among the arguments."""
    name = name_of(operator)
    if not _has_cuda_kernel(operator):
        raise NotImplementedError(f"{operator} has no CUDA kernel")
    if any(isinstance(value, torch.Generator) for value in (*args, *kwargs.values())):
        raise RuntimeError("Expected a 'cuda' device type for generator but found 'cpu'")
    if name in PRODUCTS and not (args[0].is_floating_point() or args[0].is_complex()):
        raise RuntimeError(f"{name} is not implemented for {args[0].dtype} on CUDA")
    if not on_card or not on_host or name in ("copy_", "_has_compatible_shallow_copy_type"):
        return
    if name in INDEXING:  # the indices alone may be on the host
        allowed = args[0].is_cuda and (name == "index" or args[2].is_cuda or args[2].ndim == 0)
    else:
        written = kwargs.get("out", args[0]) if operator._schema.is_mutable else None
        numbers = _takes_numbers(operator) and all(tensor.ndim == 0 for tensor in on_host)
        allowed = numbers and not any(tensor is written for tensor in on_host)
    if not allowed:
        raise RuntimeError(f"Expected all tensors to be on the same device, but {operator} got cuda:0 and cpu")


def waits(operator, args, kwargs):
    name = name_of(operator)
    if name in INDEXING:
        masked = any(index is not None and index.is_cuda and index.dtype == torch.bool for index in args[1])
        return masked and (name == "index" or args[2].is_cuda)  # a number under a mask is a plain fill
    if name == "repeat_interleave":
        return kwargs.get("output_size") is None
    return name in WAITING


def is_unordered(operator, args):
    accumulates = name_of(operator) in INDEXING and len(args) > 3 and args[3]
    summing = accumulates or name_of(operator).rstrip("_") in UNORDERED
    return summing and (args[0].is_floating_point() or args[0].is_complex())
