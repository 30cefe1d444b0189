"""`separate`: from a waveform, through a stack of layers, to one waveform per source."""

import os
from collections.abc import Mapping, Sequence

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchsep.config.method import Settings
from torchsep.config.resolve import MethodLike
from torchsep.kernels.constants import cpu_by_default
from torchsep.models.trained import Model
from torchsep.pipeline.result import Separation
from torchsep.pipeline.run import separate_in_memory
from torchsep.runtime.progress import Callback


@cpu_by_default
def separate(
    audio: ArrayLike | Tensor,
    sample_rate: float,
    method: MethodLike = "auto",
    *,
    n_sources: int | None = None,
    mixing: ArrayLike | Tensor | None = None,
    models: Sequence[Model | str | os.PathLike[str]] | None = None,
    spans: Mapping[str, Sequence[tuple[float, float]]] | None = None,
    vocal_spans: Sequence[tuple[float, float]] | None = None,
    references: ArrayLike | Tensor | None = None,
    estimates: ArrayLike | Tensor | None = None,
    mono: bool = False,
    overrides: Sequence[str] = (),
    device: str | torch.device | None = None,
    progress: Callback | None = None,
) -> Separation:
    """Separate a recording into its sources.

    Args:
        audio: (sample,), (channel, sample) or (batch, channel, sample), at any level. It is never modified.
        sample_rate: In hertz.
        method: A name from `torchsep methods`, layer names joined by hyphens, or the path of a YAML file. Or a
            list of layers, each an object, a name or a mapping; or a method file's content, as a mapping or DictConfig.
        n_sources: How many sources to find; by default they are counted. They are returned left to right,
            or in a conversation in the order in which they first speak.
        mixing: (channel, source) gains or (channel, source, freq) complex responses, columns at any scale.
            Sources are returned in its order.
        models: Trained models or their paths, one per source, in the order in which sources are returned. One more
            source may go without a model; it is learned from the recording, and comes last. The voice methods take
            models of the voice and the music, a segmenter, or all three, in place of their own. A model that names
            its stems runs the method of its kind.
        spans: When each stem sounds, as (start, end) pairs in seconds under its name. Where neither the method nor
            the models name the sources, these set their count, their names and their order. Turns in a room guide
            the separation, and may be rough.
        vocal_spans: Short for `spans={"voice": ...}` with a voice method, which otherwise finds them.
        references: The true images (..., source, channel, sample), for `alignment=oracle` and `voice-ideal`.
        estimates: Stems (..., source, channel, sample) from any separator, to start from. `auto` refines them.
        mono: Each stem is one channel, to listen to or to transcribe. In a room it is beamformed, without the steady
            noise and the late reverberation, so such stems do not sum to the input.
        overrides: Hydra overrides, as on the command line: `["gsmm.states=16", "seed=1"]`.
        device: "auto", "cpu", "cuda" or a `torch.device`. It outranks a `device=` override.
        progress: Called with (done, total) after every step, by one thread at a time. Returning False cancels.

    Raises:
        InputError: The audio, the mixing, a model file or the spans cannot be used.
        ConfigError: A method, option or argument is unknown, missing or out of range.
        CancelledError: `progress` returned False.
    """
    given: dict[str, object] = {"n_sources": n_sources, "mixing": mixing, "models": models, "vocal_spans": vocal_spans}
    given |= {"spans": spans, "references": references, "estimates": estimates, "mono": mono}
    return separate_in_memory(audio, sample_rate, Settings.checked(method, overrides, device), given, progress)
