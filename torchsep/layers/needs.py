"""What a layer needs of the recording, the caller and the stack."""

from dataclasses import dataclass
from typing import Literal

from torchsep.compat.fields import retired

VOICE_AND_MUSIC = ("voice", "music")


@retired("torch_threads", True, "the plan chooses the threads")
@dataclass(frozen=True, kw_only=True)
class Needs:
    """A plan checks these, and provides for them, before any layer runs.

    Attributes:
        estimate: An earlier estimate, without which it cannot open a stack.
        positions: "given" if it tells sources apart by known positions, "found" if it finds them itself.
        stereo: Channels that differ, though no positions.
        models: Trained models, as `Mixture.models`.
        stems: That the sources are these. For ("voice", "music") there are default models.
        prepares: Nothing of the sources. It changes the audio, and leaves the next layer to open the stack.
        stft: The config's STFT. If false, it works on its models' or a fixed one.
        excerpts: On a long recording, a first run on excerpts from all over it. The `Learned.positions` of that run
            are every block's `Mixture.held`, which keeps each source in its stem.
        sample_rate: As a first layer, audio at up to this rate, whatever the models' is.
        block_seconds: As a first layer, blocks of this length.
        stereo_top: As a first layer, a stereo Wiener filter for the band above its own.
    """

    estimate: bool = True
    positions: Literal["unused", "given", "found"] = "unused"
    stereo: bool = False
    models: bool = False
    stems: tuple[str, ...] = ()
    prepares: bool = False
    stft: bool = True
    excerpts: bool = False
    sample_rate: float = 0
    block_seconds: float | None = None
    stereo_top: bool = False

    def including(self, inner: "Needs") -> "Needs":
        """With what another layer needs, that runs inside or after this one."""
        return Needs(
            estimate=inner.estimate if self.prepares else self.estimate,
            prepares=self.prepares and inner.prepares,
            positions=inner.positions if self.positions == "unused" else self.positions,
            stereo=self.stereo or inner.stereo,
            models=self.models or inner.models,
            stems=inner.stems if self.prepares or inner.stems == VOICE_AND_MUSIC else self.stems,
            stft=self.stft or inner.stft,
            excerpts=self.excerpts or inner.excerpts,
            sample_rate=max(self.sample_rate, inner.sample_rate),
            block_seconds=self.block_seconds or inner.block_seconds,
            stereo_top=self.stereo_top or inner.stereo_top,
        )
