"""Each parser as a function of bytes, with valid inputs to start from. The fuzzer and the seeded tests share them."""

import copy
import io
import json
from argparse import ArgumentTypeError
from contextlib import suppress

import numpy as np
import safetensors.torch
import soundfile
import torch
import yaml
from helpers import STORED
from media import LABEL_FILES, id3_with_cover, mux, noise

from torchsep import TorchsepError, load_model
from torchsep.cli.levels import parse_levels
from torchsep.cli.stems import Manifest
from torchsep.config.method import make_method
from torchsep.io.containers import markers, matroska, mpeg, ogg, riff, tagging
from torchsep.io.labels.files import LabelFile
from torchsep.io.mixing import parse_mixing
from torchsep.io.reading import open_audio
from torchsep.io.tags import read_tags
from torchsep.models import trained

NAMES = ("headers", "sound", "mixing", "labels", "levels", "markers", "model", "config")
MODELS = [
    trained.read_tensors(STORED / f"{name}.safetensors")
    for name in ("version-2", "segmenter-2", "version-4", "segmenter-4")
]
RUN = {"run": {"files": ["a.wav"], "input": "file:///a.wav", "request": "0"}}
CONFIGS = [make_method(name).config | RUN for name in ("lgm-gsmm", "array", "voice")]
EDITS = b"\xff"
ODD_VALUES = [
    *(None, True, 0, -1, 1, 3, 0.5, 10**9, 10**400, float("nan"), float("inf"), "", "x", "${x}", "${", "???", "fusion"),
    *([], [None], [[]], ["x"], {}, {"x": 1}, {1: 2}, {"layer": []}, {"layer": "per_source"}),
]


def parse(name, data, folder):
    """Whether the input was accepted. Whatever this raises is a fault of ours."""
    with suppress(TorchsepError, ArgumentTypeError):
        parsers = headers, sound, mixing, labels, levels, cue_markers, model, config
        dict(zip(NAMES, parsers, strict=True))[name](data, folder)
        return True
    return False


def saved(path, data):
    path.write_bytes(data)
    return path


def headers(data, folder):
    with saved(folder / "input", data).open("rb") as file:
        if chunks := riff.read_chunks(file):
            chunks.speakers(6)
        mpeg.find_stream(file, range(len(data)))
        ogg.read_end(file)
        ogg.has_slipped_pages(file)
        matroska.is_cut(file)


def sound(data, folder):
    with open_audio(path := saved(folder / "input", data)) as opened:
        opened.skip(10)
        opened.read(20_000)
    tagging.wave_chunks(read_tags(path))


def mixing(data, folder):
    suffix = ".npy" if data.startswith(b"\x93") else ".json" if data.startswith((b"[", b"{")) else ".csv"
    assert parse_mixing(saved(folder / f"input{suffix}", data)).for_channels(2).reading


def labels(data, folder):
    file = LabelFile.read(saved(folder / "input", data), "talk")
    assert all(0 <= start < end < np.inf for start, end in file.sung().spans)
    with suppress(TorchsepError):
        assert all(name and 0 <= a < b < np.inf for name, spans in file.by_name().items() for a, b in spans)


def levels(data, folder):
    assert all(0 <= gain <= 1000 for gain in parse_levels(data.decode(errors="surrogateescape")).named.values())


def cue_markers(data, folder):
    found = markers.markers_within(markers.read_markers(data[:52], data[52:]), range(5, 2**62))
    markers.marker_chunks(found)
    markers.ixml_without_tracks(markers.ixml_later(data, 5))


def edited(tree, data):
    """A copy in which each three bytes put an odd value in a place. Changing bytes would seldom leave valid text."""
    tree, places = copy.deepcopy(tree), []

    def walk(node):
        for key in node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ():
            places.append((node, key))
            walk(node[key])

    walk(tree)
    for start in range(0, min(len(data), 9) - 2, 3):
        node, key = places[int.from_bytes(data[start : start + 2]) % len(places)]
        node[key] = copy.deepcopy(ODD_VALUES[data[start + 2] % len(ODD_VALUES)])
    return tree


def signed(header, tensors):
    header = {key: value for key, value in header.items() if key != "sha256"}
    text = json.dumps(header | {"sha256": trained._digest(header, tensors)})
    return safetensors.torch.save(tensors, {trained.HEADER_KEY: text})


def model(data, folder):
    """A whole file; or after EDITS and a byte that picks a model, edits to its header, with the right checksum."""
    if data[:1] == EDITS and data[1:]:
        header, tensors = MODELS[data[1] % len(MODELS)]
        data = signed(edited(header | {"training": {}}, data[2:]), tensors)
    loaded = load_model(saved(folder / "input", data))
    for book in (part for part in loaded.parts if hasattr(part, "stft")):
        spectrum = book.stft.stretched(16_000 / loaded.sample_rate).analyse(torch.ones(100))
        assert spectrum.isfinite().all()


def config(data, folder):
    if data[:1] == EDITS and data[1:]:
        data = yaml.safe_dump(edited(CONFIGS[data[1] % len(CONFIGS)], data[2:])).encode()
    path = saved(folder / "config.yaml", data)
    Manifest.of(folder)
    make_method(path)


def seeds(name, folder):
    if name in ("headers", "sound"):
        audio = noise(0.01)
        for kind in ("WAV", "WAVEX", "RF64", "W64", "AIFF", "AU", "CAF", "FLAC", "OGG", "MP3"):
            soundfile.write(file := io.BytesIO(), np.tile(audio, (1 + 2 * (kind == "WAVEX"), 1)).T, 8000, format=kind)
            yield file.getvalue()
        yield id3_with_cover(b"\x89PNG") + file.getvalue() + b"TAG" + bytes(125)
        for container, codec in (
            ("wav", "mp3"),
            ("wav", "pcm_s16le"),
            ("matroska", "flac"),
            ("mp4", "aac"),
            ("ogg", "libopus"),
        ):
            options = {"write_bext": "1"} if container == "wav" else {}
            yield mux(folder / "seed", container, codec, audio, tags={"title": "a"}, options=options).read_bytes()
    elif name == "mixing":
        np.save(file := io.BytesIO(), np.ones((2, 3)))
        yield from (file.getvalue(), b'{"matrix": [[1, 0.5], [0, 1]]}', b"1,2,3\n0.1,0.5,1\n1,0.5,0.1")
        yield from (b"channel;bass;hat\n1;0,3;0,6\n2;0,9;0,7\n", b"source,left,right\nbass,1,0\nhat,.5,.5\n")
    elif name == "labels":
        yield from (b"0\t10\tIntro\n\\\t1\t2\n10\t20\tverse\n", b"start_ms,duration,vocal\n0,12,0\n12,31,yes\n")
        yield from (b"0:01.5 - 1:02:03 solo\n", "1;2,5 s;x\nTotal;3".encode("utf-16"))
        yield from (text.encode() for text in LABEL_FILES.values())
    elif name == "levels":
        yield from (b"voice=0,rest=-12", b"Lee, Ann = +3.5 dB, drums=off")
    elif name == "markers":
        both = markers.marker_chunks((markers.Marker(1, 9, 4, texts=((b"labl", b"a\0"),)), markers.Marker(2, 0)))
        yield both[8:60] + both[72:]
        yield b"<BWF_TIME_REFERENCE_LOW>7</BWF_TIME_REFERENCE_LOW><TRACK_LIST></TRACK_LIST>"
    elif name == "model":
        yield (STORED / "segmenter-1.safetensors").read_bytes()
        yield from (EDITS + bytes([index]) + bytes(3) for index in range(len(MODELS)))
    else:
        yield (STORED / "voice-config-1.yaml").read_bytes()
        yield from (EDITS + bytes([index]) + bytes(3) for index in range(len(CONFIGS)))
        yield b"name: &a mine\nstft: {length_ms: !!float 64}\nlayers: [lgm, {layer: gsmm}]\ngood_for: *a"
