"""The report's HTML. Sound, pictures, style and script are all inside it, and every name goes in escaped."""

import base64
import hashlib
import math
from collections.abc import Mapping, Sequence
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import NamedTuple, cast

import torch
import yaml

from torchsep.io.reading import open_audio
from torchsep.io.speakers import Speakers
from torchsep.models.activity import Spans
from torchsep.pipeline.recording import Recording
from torchsep.pipeline.result import Findings
from torchsep.report.places import by_speakers
from torchsep.report.tracks import Track, height_of, make_tracks, preview_seconds

MARKED_HZ = (200, 1000, 4000, 16_000, 64_000)
OFF_DB, MOST_DB = -40, 12  # the ends of a fader
TIME_STEPS = (0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 30, 60, 120, 300, 600, 1200, 1800, 3600)


class Shown(NamedTuple):
    name: str
    source: int | None  # None for the rest of the sources together
    place: str
    path: Path


class Heard(NamedTuple):
    """The facts of a run that its findings do not hold."""

    recording: Recording
    sources: int
    start: float  # in the file, in seconds
    gain: float
    speakers: Speakers | None
    spans: Mapping[str, Spans]  # those that were given or found, in the file's time


def write_report(path: Path, title: str, stems: Sequence[Shown], findings: Findings, heard: Heard) -> None:
    recording, gain = heard.recording, heard.gain
    with open_audio(stems[0].path) as sound:
        rate = sound.rate  # an MP3's may differ from the input's
    tracks = make_tracks([stem.path for stem in stems], rate, int(recording.samples * rate / recording.rate))
    playable = min(recording.seconds, preview_seconds(len(stems)))
    facts = [
        f"Method {findings.method}",
        _clock(recording.seconds) + f" from {_clock(heard.start)}" * bool(heard.start),
        f"{recording.rate / 1000:g} kHz",
        f"{recording.channels} channel{'s' * (recording.channels > 1)}",
        *[f"stems at a gain of {20 * math.log10(gain):.2f} dB"] * (gain != 1),
    ]
    rows = zip(["mixture", *(stem.name for stem in stems)], ["", *(stem.place for stem in stems)], tracks, strict=True)
    style, script, page = (
        (files("torchsep.report") / name).read_text("utf-8") for name in ("page.css", "page.js", "page.html")
    )
    text = Template(page).substitute(
        title=escape(title),
        found=escape(_found(stems, tracks[1:], findings, heard)),
        facts=escape(" · ".join(facts)),
        seconds=recording.seconds,
        previews="The players hold MP3 previews"
        + (f" of the first {_clock(playable)}." if playable < recording.seconds else "."),
        ruler=_ruler(recording.seconds),
        tracks="\n".join(_track(index, *row, rate) for index, row in enumerate(rows)),
        timeline=_timeline(stems, findings, heard),
        positions=_positions(stems, findings, heard.speakers),
        curves=_curves(findings),
        config=escape(yaml.safe_dump(findings.config, sort_keys=False, allow_unicode=True, default_flow_style=None)),
        style=style,
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
    path.write_bytes(text.encode("utf-8", "replace"))


def _found(stems: Sequence[Shown], tracks: Sequence[Track], findings: Findings, heard: Heard) -> str:
    if findings.vocal_spans is not None and findings.names[:2] == ["voice", "music"] and heard.sources == 2:
        sung = sum(end - start for start, end in cast(Spans, findings.vocal_spans))
        if not sung:
            return "No singing was found, so next to all of the sound is in the music."
        return (
            f"A voice was separated from the music. It sings for {_clock(sung)} of {_clock(heard.recording.seconds)}."
        )
    if heard.sources == 1:
        return "One source was found."
    named = [(track.share, stem) for stem, track in zip(stems, tracks, strict=True) if stem.source is not None]
    loudest = max(named, key=lambda pair: pair[0])[1]
    lead = "The loudest is" if len(named) == len(stems) else "Beside the rest of them, this page has"
    place = f" ({loudest.place})" if loudest.place else ""
    return f"{heard.sources} sources were separated. {lead} {loudest.name}{place}."


def _track(index: int, name: str, place: str, track: Track, rate: float) -> str:
    name, level = escape(name), f"{10 * math.log10(track.share):+.1f} dB" if track.share > 1e-12 else "silent"
    marks = "".join(
        f'<span style="bottom:{100 * float(height_of(torch.tensor(hertz), rate)):.1f}%">{hertz / 1000:g} kHz</span>'
        for hertz in MARKED_HZ
        if hertz < 0.4 * rate
    )
    buttons = "".join(
        f'<button class="{kind}" aria-pressed="false" aria-label="{kind} {name}">{kind.title()}</button>'
        for kind in ("solo", "mute")
    )
    fader = (
        f'<label class="fader"><input type="range" min="{OFF_DB}" max="{MOST_DB}" value="0" autocomplete="off" '
        f'aria-label="level of {name}"><output>0 dB</output></label>'
    )
    return f"""<div class="track {"stem" if index else "mixture"}" style="--colour:{_colour(index)}">
<div class="head"><h3>{name}</h3><p>{escape(" · ".join(filter(None, [level * bool(index), place])))}</p>
<div>{buttons}</div>{fader * bool(index)}
<audio controls preload="metadata" src="{_embedded("audio/mpeg", track.mp3)}"></audio></div>
<div class="picture"><img alt="Spectrogram of {name}" src="{_embedded("image/png", track.png)}">
{marks}<u></u><i></i></div>
</div>"""


def _timeline(stems: Sequence[Shown], findings: Findings, heard: Heard) -> str:
    """A row of bars for each stem whose spans were given or found, under the same ruler as the pictures."""
    rows, seconds = [], heard.recording.seconds
    for index, stem in enumerate(stems, 1):
        if stem.source is None or (spans := heard.spans.get(findings.names[stem.source])) is None:
            continue
        bars = "".join(
            f'<b style="left:{100 * (start - heard.start) / seconds:.3f}%;width:{100 * (end - start) / seconds:.3f}%" '
            f'title="{_clock(start)} to {_clock(end)}"></b>'
            for start, end in spans
        )
        rows.append(
            f'<div class="turns" style="--colour:{_colour(index)}"><p>{escape(stem.name)} · '
            f"{_clock(sum(end - start for start, end in spans))}</p><div>{bars}</div></div>"
        )
    return f'<section class="timeline" aria-label="Who sounds when">{"".join(rows)}</section>' if rows else ""


def _ruler(seconds: float) -> str:
    step = next((step for step in TIME_STEPS if seconds / step <= 10), seconds / 10)
    times = [index * step for index in range(math.ceil(0.95 * seconds / step))]
    return "".join(f'<span style="left:{100 * time / seconds:.2f}%">{_clock(time)}</span>' for time in times)


def _positions(stems: Sequence[Shown], findings: Findings, speakers: Speakers | None) -> str:
    if len(findings.mixing) == 1:
        return "<p>The recording has one channel, so all sources are in one place.</p>"
    placed = [(index, stem.name, stem.source) for index, stem in enumerate(stems, 1) if stem.source is not None]
    if by_speakers(findings, speakers):
        return "".join(f"<p><b>{escape(stem.name)}</b>: {escape(stem.place)}</p>" for stem in stems if stem.place)
    scales = [("Level", findings.pans, "left", "right")]
    if findings.mixing.is_complex() and (most := float(findings.delays.abs().max())):
        lead = f"{1e3 * most:.3f} ms earlier on the"
        scales.append(("Arrival", findings.delays / most, f"{lead} left", f"{lead} right"))
    return "".join(
        f'<figure class="scale"><figcaption><span>{left}</span><b>{title}</b><span>{right}</span></figcaption>'
        + "".join(
            f'<div style="--colour:{_colour(index)};--at:{50 + 50 * value:.1f}%">'
            f'<span class="{"after" if value <= 0 else "before"}">{escape(name)}</span></div>'
            for index, name, value in ((index, name, float(values[source])) for index, name, source in placed)
        )
        + "</figure>"
        for title, values, left, right in scales
    )


def _curves(findings: Findings) -> str:
    figures = []
    for label, history in findings.log_likelihoods.items():
        if values := history[history.isfinite()].tolist():
            low, span, last = min(values), (max(values) - min(values)) or 1, max(len(values) - 1, 1)
            points = " ".join(f"{200 * n / last:.1f},{60 - 60 * (v - low) / span:.1f}" for n, v in enumerate(values))
            line = f'<svg viewBox="-3 -3 206 66"><polyline points="{points}"/></svg>' * (len(values) > 1)
            note = f"{values[0]:.3f} to {values[-1]:.3f} in {len(values)} steps" if line else f"{values[0]:.3f}"
            figures.append(f"<figure><figcaption>{escape(label)}</figcaption>{line}<p>{note}</p></figure>")
    return "".join(figures) or "<p>This method fits no model by iteration.</p>"


def _colour(index: int) -> str:
    return f"hsl({(70 + 137.5 * index) % 360:.0f} 70% 62%)" if index else "#aab"


def _embedded(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"


def _clock(seconds: float) -> str:
    minutes, rest = divmod(round(seconds, 1), 60)
    return f"{minutes:.0f}:{rest:04.1f}".removesuffix(".0")
