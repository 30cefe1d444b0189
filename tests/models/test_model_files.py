import json
from dataclasses import dataclass

import numpy as np
import pytest
import safetensors.torch
import torch
from helpers import RATE, RELEASED, STORED, produced, sdr, solo, write_corpus
from safetensors import safe_open

import torchsep
from torchsep import InputError
from torchsep.models.parts import PARTS
from torchsep.models.trained import FORMAT_VERSION

# Files of every format version, trained on tests/helpers.py's piano. They must open in every release: never remake one.
FIRST = STORED / "version-1.safetensors"


def header_of(path):
    with safe_open(path, "pt") as file:
        return json.loads(file.metadata()["torchsep"])


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
@pytest.mark.parametrize("method", ["gmm-mmse", "gsmm-map", "nmf", "ar-mmse1"])
def test_files_of_every_version_open_and_separate(version, method, tmp_path):
    truth = np.stack([0.1 * solo(name, 0)[None, : 2 * RATE] for name in ("piano", "drums")])
    drums = torchsep.train(write_corpus(tmp_path, "drums"), method.split("-")[0], overrides=[f"sample_rate={RATE}"])
    result = torchsep.separate(truth.sum(0), RATE, method, models=[STORED / f"version-{version}.safetensors", drums])
    assert result.names == [f"version-{version}", "drums"]
    assert sdr(truth, result.images).mean() > 7


@pytest.mark.parametrize("method", ["max-hmm", "ica-bases", "gmm-wavelet"])
def test_the_kinds_of_model_that_came_with_version_3_open_and_separate(method, tmp_path):
    stored = torchsep.load_model(STORED / "version-3.safetensors")
    kind = {"max-hmm": "log-gmm", "ica-bases": "ica"}.get(method, method)
    truth = np.stack([0.1 * solo(name, 0)[None, : 2 * RATE] for name in ("piano", "drums")])
    drums = torchsep.train(write_corpus(tmp_path, "drums"), kind, overrides=[f"sample_rate={RATE}", "model.states=32"])
    result = torchsep.separate(truth.sum(0), RATE, method, models=[stored, drums])
    assert sdr(truth, result.images).mean() > sdr(truth, truth.sum(0, keepdims=True) / 2).mean() + 1


@pytest.mark.parametrize(("version", "made"), [(2, 2), (4, 2), ("any-stems-4", "any-stems-4")])
def test_a_stored_mask_network_gives_the_voice_that_it_gave_when_it_was_made(version, made):
    """A change to the cues or the network would silently spoil every network that users have trained."""
    audio = produced(0, 2, 16_000).sum(0)
    result = torchsep.separate(audio, 16_000, "mask-net", models=[STORED / f"mask-net-{version}.safetensors"])
    assert sdr(np.load(STORED / f"mask-net-{made}.npy"), result.images[0, :, ::37]) > 40


def test_a_file_holds_its_settings_and_survives_a_round_trip(tmp_path):
    model = torchsep.load_model(FIRST)
    model.save(tmp_path / "new/café ${x}.safetensors")
    header, again = header_of(tmp_path / "new/café ${x}.safetensors"), torchsep.load_model(next(tmp_path.glob("*/*")))
    assert (header["format_version"], header["sample_rate"], header["kind"]) == (FORMAT_VERSION, RATE, "every")
    assert header["parts"][0]["settings"]["stft"] == {"length": 256, "hop": 128, "window": "hamming"}
    assert "unit power" in header["level"]
    assert (again.name, again.training) == ("café ${x}", model.training)
    for one, other in zip(model.codebooks, again.codebooks, strict=True):
        torch.testing.assert_close(one.tensors(), other.tensors(), rtol=0, atol=0)


def with_header(**changes):
    header = header_of(FIRST) | changes
    return safetensors.torch.save(safetensors.torch.load_file(FIRST), {"torchsep": json.dumps(header)})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda data: b"", "damaged or not a model"),
        (lambda data: data[:-10], "damaged or not a model"),
        (lambda data: data[:-1] + bytes([data[-1] ^ 1]), "checksum"),
        (lambda data: with_header(sample_rate=44_100), "checksum"),
        (lambda data: with_header(format_version=FORMAT_VERSION + 1), "newer than.*upgrade torchsep"),
        (lambda data: with_header(format_version="one"), "damaged"),
        (lambda data: safetensors.torch.save({"weight": torch.ones(2)}), "not a torchsep model"),
    ],
)
def test_damaged_foreign_and_newer_files_are_named(content, message, tmp_path):
    (tmp_path / "bad.safetensors").write_bytes(content(FIRST.read_bytes()))
    with pytest.raises(InputError, match=f"bad.safetensors.*{message}"):
        torchsep.load_model(tmp_path / "bad.safetensors")


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "old.safetensors").write_text("old")
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(InputError, match="No space left"):
        torchsep.load_model(FIRST).save(tmp_path / "old.safetensors")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("path", sorted(RELEASED.rglob("*.safetensors")), ids=lambda path: path.stem)
def test_a_stored_model_keeps_every_tensor_and_names_its_stems_when_it_is_saved_again(path, tmp_path):
    model = torchsep.load_model(path)
    model.save(again := tmp_path / "again.safetensors")
    before, after = (
        sorted(x.numpy().tobytes() for x in safetensors.torch.load_file(y).values()) for y in (path, again)
    )
    assert before == after
    assert header_of(again)["stems"] == list(model.stems) == ([] if model.codebooks else ["voice", "music"])
    assert header_of(again)["training"] == header_of(path)["training"]


def test_a_new_kind_of_part_is_saved_by_its_fields_and_needs_its_class_to_open(tmp_path, monkeypatch):
    @dataclass(frozen=True)
    class Gains(torchsep.models.Part):
        kind = "gains"
        values: torch.Tensor
        note: str | None
        spare: torch.Tensor | None = None

    monkeypatch.setitem(PARTS, "gains", PARTS.pop("gains"))
    values = torch.tensor([1.0, 2.0], dtype=torch.bfloat16)
    torchsep.Model("a", "gains", RATE, {}, (Gains(values, None),), ("x", "é")).save(path := tmp_path / "b.safetensors")
    model = torchsep.load_model(path)
    assert (model.stems, model.part(Gains).values.tolist(), model.part(Gains).note) == (("x", "é"), [1, 2], None)
    monkeypatch.delitem(PARTS, "gains")
    with pytest.raises(InputError, match="unknown kind 'gains'; install the plugin"):
        torchsep.load_model(path)
