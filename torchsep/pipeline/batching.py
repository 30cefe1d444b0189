"""Separating several blocks of one recording as a batch, which fills a GPU."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchsep.layers.base import Learned
from torchsep.layers.stack import StackCache
from torchsep.models.base import map_tensors
from torchsep.pipeline.block import Block, BlockResult, separate_block
from torchsep.pipeline.plan import Plan
from torchsep.runtime.devices import DeviceFullError


def separate_blocks(
    plan: Plan, blocks: list[Block], held: Learned, tick: Callable[[], None], details: bool, cache: StackCache | None
) -> list[tuple[Tensor, BlockResult]]:
    """Each block's stems and result. If the device has no room for them at once, they go one by one."""
    if len(blocks) > 1:
        with suppress(DeviceFullError):
            return _as_a_batch(plan, blocks, held, tick, details)
    return [separate_block(plan, block, held, tick, details, cache) for block in blocks]


def _as_a_batch(
    plan: Plan, blocks: list[Block], held: Learned, tick: Callable[[], None], details: bool
) -> list[tuple[Tensor, BlockResult]]:
    def for_each(shared: Tensor) -> Tensor:
        return shared.expand(len(blocks), *shared.shape)

    def tick_for_each() -> None:
        for _ in blocks:
            tick()

    signals = map_tensors(lambda *parts: torch.stack(parts), *((block.audio, block.estimates) for block in blocks))
    batch = Block(slice(None), [start for block in blocks for start in block.starts], *signals)
    held = replace(held, positions={key: for_each(value) for key, value in held.positions.items()})
    plan = replace(plan, positions=map_tensors(for_each, plan.positions))
    stems, result = separate_block(plan, batch, held, tick_for_each, details)
    return [(stems[index], _item(result, index)) for index in range(len(blocks))]


def _item(result: BlockResult, index: int) -> BlockResult:
    def own(tensor: Tensor) -> Tensor:
        return tensor[index] if tensor.ndim else tensor

    fields: dict[str, Any] = {
        name: {key: map_tensors(own, part) for key, part in value.items()}
        if isinstance(value, dict)
        else map_tensors(own, value)
        for name, value in vars(result).items()
    }
    return replace(result, **fields)
