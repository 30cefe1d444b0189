"""From the stretches of a separation to the drafts of its stems."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.cli.stems import LABELS_NAME, REPORT_NAME, TURNS_NAME, Output, staged_output
from torchsep.io.encodings import Encoding
from torchsep.io.names import ACCOMPANIMENTS, distinct, file_name, is_voice, stem_words
from torchsep.io.writing import Metadata, write_stems
from torchsep.pipeline.plan import Plan
from torchsep.pipeline.recorders import Joined
from torchsep.pipeline.recording import Recording
from torchsep.runtime.errors import ConfigError, InputError, unknown_name


class Written(NamedTuple):
    plan: Plan
    output: Output
    gain: float
    stems: dict[str, int | None]  # each one's name and source; the rest has none


@dataclass
class StemWriter:
    """Writes drafts of the stems once the plan has named them. They are put in place when the `stack` closes."""

    stack: ExitStack
    folder: Path
    encoding: Encoding
    protected: set[Path]
    report: bool
    only: str | None
    metadata: Metadata
    joined: Joined | None
    written: Written = field(init=False)

    @property
    def files(self) -> list[str]:
        return [name + self.encoding.suffix for name in self.written.stems]

    def whole(self, plan: Plan) -> Recording:
        """The input, with the length of the stems."""
        return replace(plan.request.whole, shape=self.joined.shape) if self.joined else plan.request.whole

    def __call__(self, plan: Plan, items: slice, stretches: Iterator[Tensor]) -> None:
        recording, names = self.whole(plan), distinct(map(file_name, plan.names))
        check_channels(self.encoding, plan.channels)
        stretches = self.joined.extended(stretches, _unseparated(plan)) if self.joined else stretches
        stems: dict[str, int | None] = {name: index for index, name in enumerate(names)}
        if self.only is not None:
            index = _find(self.only, names)
            stems = dict(zip(distinct([names[index], "rest"]), (index, None), strict=True))
            stretches = (torch.stack([x[index], x[:index].sum(0) + x[index + 1 :].sum(0)]) for x in stretches)
        sounds = [name + self.encoding.suffix for name in stems]
        files = sounds + [REPORT_NAME] * self.report
        texts = [LABELS_NAME] * (plan.method.needs.activity or bool(plan.request.spans)) + [TURNS_NAME] * bool(
            plan.turns
        )
        output = self.stack.enter_context(staged_output(self.folder, files, self.protected, texts))
        drafts, arrays = [output.drafts.path(name) for name in sounds], (x.cpu().numpy() for x in stretches)
        metadata = Metadata(self.metadata.tags) if plan.request.mono else self.metadata
        gain = write_stems(
            drafts, arrays, round(recording.rate), (plan.channels, recording.samples), self.encoding, metadata
        )
        self.written = Written(plan, output, gain, stems)


def _unseparated(plan: Plan) -> Tensor:
    """Each stem's shares (stem, its channel, channel) of sound that could not be separated."""
    stems, channels = len(plan.names), plan.request.whole.channels
    if not plan.request.mono:
        return torch.eye(channels).expand(stems, -1, -1) / stems
    own = (
        torch.eye(stems, channels)
        if plan.method.needs.own_channels
        else torch.eye(1, channels).expand(stems, -1) / stems
    )
    return own.unsqueeze(-2)


def check_channels(encoding: Encoding, channels: int) -> None:
    if channels > encoding.most_channels:
        raise InputError(f"{encoding.container} holds at most {encoding.most_channels} channels; use --format wav24")


def _find(wanted: str, names: list[str]) -> int:
    """Demucs's vocals and no_vocals are our voice and music."""
    if matches := [index for index, name in enumerate(names) if name.casefold() == wanted.casefold()]:
        return matches[0]
    voices = [name for name in names if is_voice(name) and is_voice(wanted)]
    if len(meant := voices or ["music"] * ("music" in names and stem_words(wanted) in ACCOMPANIMENTS)) == 1:
        return names.index(meant[0])
    if is_voice(wanted) and names[0] == "source_1":
        raise ConfigError(f"--only names no stem {wanted!r}, as this was not heard as a song; add method=voice")
    raise unknown_name("stem", wanted, names)
