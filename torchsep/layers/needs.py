"""What a layer needs of the recording, the caller and the stack."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from torchsep.compat.fields import retired


@retired("torch_threads", True, "the plan chooses the threads")
@dataclass(frozen=True, kw_only=True)
class Needs:
    """A plan checks these, and provides for them, before any layer runs.

    Attributes:
        estimate: An earlier estimate, without which it cannot open a stack.
        positions: "given" if it tells sources apart by known positions, "found" if it finds them itself.
        stereo: Channels that differ, though no positions.
        models: A trained model of each source, as `Mixture.models`.
        trained: The kinds of trained model that tell stems apart, as `Mixture.trained`.
        stems: The names of the sources that it returns. Without any, they are those of its `trained` model, or else
            they stay as they are.
        activity: It reports when its stems sound, so the command writes labels for them.
        turns: Every source's `Mixture.activity`. What the caller does not give is found in the whole recording, by
            where each sound comes from, and so is the number of sources.
        own_channels: A source for each channel, in their order.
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
    trained: tuple[str, ...] = ()
    stems: tuple[str, ...] = ()
    activity: bool = False
    turns: bool = False
    own_channels: bool = False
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
            trained=tuple(dict.fromkeys(self.trained + inner.trained)),
            stems=self.stems or inner.stems,
            activity=self.activity or inner.activity,
            turns=self.turns or inner.turns,
            own_channels=self.own_channels or inner.own_channels,
            stft=self.stft or inner.stft,
            excerpts=self.excerpts or inner.excerpts,
            sample_rate=max(self.sample_rate, inner.sample_rate),
            block_seconds=min(filter(None, [self.block_seconds, inner.block_seconds]), default=None),
            stereo_top=self.stereo_top or inner.stereo_top,
        )


class Supplied(NamedTuple):
    """What the caller gave beside the audio."""

    models: bool  # of each source
    estimates: bool
    spans: frozenset[str]  # the names of the stems that have some
