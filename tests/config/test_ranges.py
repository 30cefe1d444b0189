"""Every number that a user can set has a range."""

import dataclasses
import math
import typing

import pytest
import torch
from helpers import RATE, produced

import torchsep
import torchsep.experiments.study
from torchsep.runtime.fitting import HISTORY_PIECE, Fitting
from torchsep.runtime.options import MOST_VALUE, Options, type_hints
from torchsep.training.recipe import TrainOptions


def descendants(kind):
    return {kind}.union(*map(descendants, kind.__subclasses__()))


def is_numeric(hint):
    return hint in (int, float) or (
        typing.get_origin(hint) is not typing.Literal and any(map(is_numeric, typing.get_args(hint)))
    )


def test_every_numeric_option_has_both_bounds():
    kinds = {kind for kind in descendants(Options) if kind.__module__.startswith("torchsep.")}
    assert {TrainOptions, torchsep.layers.LgmLayer, torchsep.experiments.study.Study} < kinds
    unbounded = {
        f"{kind.__name__}.{field.name}"
        for kind in kinds
        for field in dataclasses.fields(kind)
        if is_numeric(type_hints(kind)[field.name])
        and not all(map(math.isfinite, field.metadata.get("range", [math.inf])))
    }
    assert not unbounded


@pytest.mark.parametrize(
    "setting", ["lgm.iterations=1000000000000", "repet-sim.distance_ms=1e300", "block_seconds=1e300"]
)
def test_a_number_beyond_its_range_is_refused_before_any_work(setting):
    with pytest.raises(torchsep.ConfigError, match=r"must be .* from \S+ to \S+"):
        torchsep.separate(produced(0, 3).sum(0), RATE, "lgm" if "lgm" in setting else "repet-sim", overrides=[setting])


def test_the_largest_numbers_that_are_allowed_work():
    settings = [
        f"{key}={MOST_VALUE}" for key in ("repet-sim.distance_ms", "repet-sim.low_cut_hz", "block_seconds", "band_hz")
    ]
    assert torchsep.separate(produced(0, 3).sum(0), RATE, "repet-sim", overrides=settings).images.isfinite().all()


def test_a_long_history_is_whole():
    steps = 2 * HISTORY_PIECE + 3
    _, history = Fitting().iterate(lambda count: (count + 1, count), torch.zeros(2), steps)
    assert torch.equal(history, torch.arange(steps).expand(2, -1).float())
