"""Other packages' layers that name their stems voice and music, and so were given all that a song's layers get."""

import functools
from dataclasses import is_dataclass, replace
from typing import Any


def adopt(layer: Any) -> None:
    """Give such a class the default models, the sample rate, the blocks, the labels and the remarks of a song."""
    if layer.__module__.startswith("torchsep.") or layer.default_models or not is_dataclass(layer.needs):
        return
    needs: Any = layer.needs
    if tuple(needs.stems) != ("voice", "music") or needs.trained:
        return
    from torchsep.layers.voice.base import SONG, VoiceLayer
    from torchsep.models.trained import load_default
    from torchsep.models.voice.melody import RATE

    rate = needs.sample_rate if needs.stft or needs.models else max(needs.sample_rate, RATE)
    layer.needs = replace(
        needs, activity=True, block_seconds=needs.block_seconds or SONG.block_seconds, sample_rate=rate
    )
    layer.default_models, apply = VoiceLayer.default_models, layer.apply
    if "remark" not in vars(layer):
        layer.remark = VoiceLayer.remark

    @functools.wraps(apply)
    def with_models(self: Any, mixture: Any, *arguments: Any, **keywords: Any) -> Any:
        if not mixture.models:
            mixture = replace(mixture, models=tuple(load_default(layer.default_models[name]) for name in needs.stems))
        return apply(self, mixture, *arguments, **keywords)

    layer.apply = with_models
