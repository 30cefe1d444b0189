"""Running layers in turn."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

from torch import Tensor

from torchsep.kernels import fused
from torchsep.layers.base import Layer, Learned, Models, Outcome
from torchsep.layers.chain import follow_stems
from torchsep.layers.mixture import Mixture
from torchsep.models.base import Fitted
from torchsep.models.spatial.estimate import Estimate
from torchsep.runtime.fitting import Fitting
from torchsep.runtime.workers import torch_threads

# With one of these, stacks that start with the same layers run them once. All must get the same audio and mixing.
StackCache = dict[Hashable, tuple[Outcome, Tensor]]


def run_stack(
    layers: Sequence[Layer | None], mixture: Mixture, fitting: Fitting, cache: StackCache | None = None
) -> Outcome:
    """Apply the layers in turn, starting from the caller's estimates or from equal shares.

    None holds the place of a layer that is passed over, so that the others keep their labels.
    """
    estimate = mixture.equal_shares() if mixture.estimates is None else mixture.adopt(mixture.estimates)
    learned, setting = Learned(), (mixture.stft, mixture.waveform.dtype, fitting.generator.initial_seed())
    for index, layer in enumerate(layers):
        if layer is None:
            continue
        key = (*setting, *layers[: index + 1])
        if cache and key in cache:
            outcome, random_state = cache[key]
            fitting.generator.set_state(random_state)
        else:
            outcome = _apply(layer, mixture, estimate, fitting)
            if cache is not None:
                cache[key] = outcome, fitting.generator.get_state()
        after = outcome.mixture or mixture
        learned = learned if outcome.order is None else reordered(learned, outcome.order)
        if len(after.names) != len(mixture.names):
            learned = replace(learned, unordered=frozenset(learned.models))
        learned |= outcome.learned.under(f"{index}.{layer.kind}")
        if after.has("noise") and not mixture.has("noise"):
            learned = replace(learned, noiseless=frozenset(learned.models))
        estimate, mixture = outcome.estimate, after
    return Outcome(estimate, learned, mixture)


def _apply(layer: Layer, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> Outcome:
    """The layer gets sources with the names that it takes, and they leave with those that it returns."""
    chain = follow_stems([layer], mixture.trained)
    given = mixture.named(chain.first)
    if given.sources != mixture.sources:  # the chain allows this only for a layer that starts afresh
        estimate = given.equal_shares()
    with torch_threads(not _divides_its_work(layer, mixture)):
        outcome = layer.apply(given, estimate, fitting)
    return replace(outcome, mixture=(outcome.mixture or given).named(chain.last))


def _divides_its_work(layer: Layer, mixture: Mixture) -> bool:
    """Whether it uses the cores without torch's threads, by fused kernels and `spread`.

    Decoding with codebooks, and separating in one pass, are a few large torch calls. Another package's layer is
    plain torch too.
    """
    needs, ours = layer.all_needs(), all(type(inner).__module__.startswith("torchsep.") for inner in layer.walk())
    one_pass = not needs.estimate and not layer.steps
    return ours and not needs.models and not one_pass and bool(fused.forms_for(mixture.waveform))


def reordered(learned: Learned, order: Tensor) -> Learned:
    """With source order[..., n] in place n of every model that has a source axis."""

    def turned(key: str, model: Models) -> Models:
        if not isinstance(model, Fitted) or key in learned.unordered:
            return model
        return model.reordered(order[..., :-1] if key in learned.noiseless else order)

    return replace(learned, models={key: turned(key, model) for key, model in learned.models.items()})
