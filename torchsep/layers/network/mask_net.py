"""Stems by the small network. This goes beyond the papers."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Literal

from torchsep.layers.base import Layer, Outcome, Separated
from torchsep.layers.chain import listed
from torchsep.layers.mixture import Mixture
from torchsep.layers.needs import Needs
from torchsep.layers.network import channels
from torchsep.layers.voice.base import VoiceLayer, one_sided
from torchsep.layers.voice.stems import with_the_rest
from torchsep.models.network.weights import MaskNetWeights
from torchsep.models.spatial.estimate import Estimate
from torchsep.models.voice.stems import VOICE, VOICE_AND_MUSIC
from torchsep.pretrained import NETWORKS, model_file
from torchsep.runtime.fitting import Fitting
from torchsep.runtime.options import option

# With less than this share of the energy, a stem counts as empty.
EMPTY = 0.01


@dataclass(frozen=True)
class MaskNetLayer(Layer):
    """A small network tells the stems apart by their sound, over the whole band. Its model file names the stems."""

    kind = "mask-net"
    needs = Needs(estimate=False, trained=("mask-net",), activity=True, stft=False, block_seconds=15, stereo_top=True)

    overlap: float = option(0.15, "Of its 8 s excerpts; more is slower and cleaner", low=0.02, high=0.9)
    network: Literal["song", "band", "speech"] = option("song", "The shipped one to use, unless you give your own")

    @property
    def default_models(self) -> Mapping[str, Path]:  # type: ignore[override]
        offered = VoiceLayer.default_models if self.network == "song" else {}
        return {**offered, self.kind: model_file(NETWORKS[self.network])}

    @property
    def steps(self) -> int:
        return 1

    def apply(self, mixture: Mixture, estimate: Estimate, fitting: Fitting) -> Outcome:
        network = mixture.trained[self.kind].part(MaskNetWeights)
        separate = partial(network.separate, sample_rate=mixture.sample_rate, overlap=self.overlap)
        if mixture.centre is not None:
            voice = mixture.names.index(VOICE) if VOICE in mixture.names[:-1] else None
            stems = channels.centre_apart(separate, mixture.waveform, mixture.centre, voice)
        elif mixture.waveform.shape[-2] == 2:
            stems = channels.in_step(separate, mixture.waveform, mixture.sample_rate)
        else:
            stems = separate(mixture.waveform)
        fitting.tick()
        return with_the_rest(mixture, stems)

    def remark(self, result: Separated) -> str | None:
        if {*VOICE_AND_MUSIC} <= result.energies.keys():
            return one_sided(result)
        if not (total := sum(result.energies.values())):
            return "the audio is silent, and so are the stems; check that it is the right file and track"
        # A clean recording's last stem should be empty.
        wanted = list(result.energies.items())[: None if len(result.energies) > 2 else 1]
        if empty := [name for name, energy in wanted if energy < EMPTY * total]:
            those = "those stems are" if len(empty) > 1 else "that stem is"
            return f"little or nothing was heard of the {listed(empty)}, so {those} near-silent"
        return None
