"""Running layers in turn."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

from torch import Tensor

from torchsep.kernels import fused
from torchsep.layers.base import Layer, Learned, Models, Outcome
from torchsep.layers.mixture import Mixture
from torchsep.models.base import Fitted
from torchsep.runtime.fitting import Fitting
from torchsep.runtime.workers import torch_threads

# With one of these, stacks that start with the same layers run them once. All must get the same audio and mixing.
StackCache = dict[Hashable, tuple[Outcome, Tensor]]


def run_stack(
    layers: Sequence[Layer], mixture: Mixture, fitting: Fitting, first: int = 0, cache: StackCache | None = None
) -> Outcome:
    """Apply the layers from index `first` on, starting from the caller's estimates or from equal shares."""
    estimate = mixture.equal_shares() if mixture.estimates is None else mixture.adopt(mixture.estimates)
    learned, setting = Learned(), (mixture.stft, mixture.waveform.dtype, fitting.generator.initial_seed())
    for index, layer in enumerate(layers[first:], first):
        key = (*setting, *layers[: index + 1])
        if cache and key in cache:
            outcome, random_state = cache[key]
            fitting.generator.set_state(random_state)
        else:
            with torch_threads(not _divides_its_work(layer, mixture)):
                outcome = layer.apply(mixture, estimate, fitting)
            if cache is not None:
                cache[key] = outcome, fitting.generator.get_state()
        learned = learned if outcome.order is None else reordered(learned, outcome.order)
        learned |= outcome.learned.under(f"{index}.{layer.kind}")
        if outcome.mixture and outcome.mixture.noisy > mixture.noisy:
            learned = replace(learned, noiseless=frozenset(learned.models))
        estimate, mixture = outcome.estimate, outcome.mixture or mixture
    return Outcome(estimate, learned, mixture)


def _divides_its_work(layer: Layer, mixture: Mixture) -> bool:
    """Whether it uses the cores without torch's threads, by fused kernels and `spread`.

    Decoding with codebooks is mostly large matrix products, and another package's layer is plain torch.
    """
    ours = all(type(inner).__module__.startswith("torchsep.") for inner in layer.walk())
    return ours and not layer.all_needs().models and bool(fused.forms_for(mixture.waveform))


def reordered(learned: Learned, order: Tensor) -> Learned:
    """With source order[..., n] in place n of every model that has a source axis."""

    def turned(key: str, model: Models) -> Models:
        if not isinstance(model, Fitted) or ".per_source/" in key:
            return model
        return model.reordered(order[..., :-1] if key in learned.noiseless else order)

    return replace(learned, models={key: turned(key, model) for key, model in learned.models.items()})
