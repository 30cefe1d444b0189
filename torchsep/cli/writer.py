"""From the stretches of a separation to the drafts of its stems."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from torchsep.cli.levels import REST, Levels
from torchsep.cli.source import Input, check_channels
from torchsep.cli.stems import LABELS_NAME, REMIX_NAME, REPORT_NAME, TURNS_NAME, Output, staged_output
from torchsep.cli.wanted import find_stem, gains_of
from torchsep.io.claims import OutputClaim
from torchsep.io.encodings import Encoding
from torchsep.io.names import distinct, file_name
from torchsep.io.writing import Metadata, write_stems
from torchsep.pipeline.plan import Plan
from torchsep.pipeline.recording import Recording

if TYPE_CHECKING:
    from torchsep.cli.remix import Remix


class Written(NamedTuple):
    plan: Plan
    output: Output
    gain: float
    stems: dict[str, int | None]  # each one's name and source; the rest has none
    remixes: dict[str, str]  # what to say of the remix, if there is one, by its file's name


@dataclass
class StemWriter:
    """Writes drafts of the stems once the plan has named them. They are put in place when the `stack` closes."""

    stack: ExitStack
    claim: OutputClaim
    source: Input
    encoding: Encoding
    protected: set[Path]
    report: bool
    only: str | None
    levels: Levels | None
    written: Written = field(init=False)

    @property
    def files(self) -> list[str]:
        return [name + self.encoding.suffix for name in self.written.stems]

    def whole(self, plan: Plan) -> Recording:
        """The input, with the length of the stems."""
        joined = self.source.joined
        return replace(plan.request.whole, shape=joined.shape) if joined else plan.request.whole

    def __call__(self, plan: Plan, items: slice, stretches: Iterator[Tensor]) -> None:
        recording, joined, reserved = self.whole(plan), self.source.joined, [REMIX_NAME] * bool(self.levels)
        names = distinct([*reserved, *map(file_name, plan.names)])[len(reserved) :]
        metadata = self.source.metadata.for_other_channels() if plan.request.mono else self.source.metadata
        check_channels(self.encoding, plan.channels)
        stems: dict[str, int | None] = {name: index for index, name in enumerate(names)}
        if self.only is not None:
            index = find_stem(self.only, names)
            stems = dict(zip(distinct([names[index], REST]), (index, None), strict=True))
        remix = self._remix(plan, gains_of(self.levels, names), metadata) if self.levels else None

        sounds = [name + self.encoding.suffix for name in stems]
        files = sounds + ([remix.name] if remix else []) + [REPORT_NAME] * self.report
        labelled = plan.method.needs.activity or bool(plan.request.spans)
        texts = [LABELS_NAME] * labelled + [TURNS_NAME] * bool(plan.turns)
        output = self.stack.enter_context(staged_output(self.claim.output, self.claim, files, self.protected, texts))

        stretches = joined.extended(stretches, _unseparated(plan)) if joined else stretches
        stretches = remix.summing(stretches, output.drafts) if remix else stretches
        if self.only is not None:
            stretches = (torch.stack([x[index], x[:index].sum(0) + x[index + 1 :].sum(0)]) for x in stretches)
        drafts, arrays = [output.drafts.path(name) for name in sounds], (x.cpu().numpy() for x in stretches)
        shape = plan.channels, recording.samples
        gain = write_stems(drafts, arrays, round(recording.rate), shape, self.encoding, metadata)
        remixes = {remix.name: remix.write(output.drafts, metadata)} if remix else {}
        self.written = Written(plan, output, gain, stems, remixes)

    def _remix(self, plan: Plan, gains: list[float], metadata: Metadata) -> "Remix":
        from torchsep.cli.remix import Audio, Remix  # PyAV takes a while to load

        whole, source = self.whole(plan), self.source
        start = source.start if source.is_part else None
        sound = Audio(round(whole.rate), plan.channels, whole.samples, metadata.speakers, start)
        return Remix.planned(gains, source.path, source.track, sound, self.claim.output.parent)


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
