"""Any input ends in a result or our own error: those that tests/fuzz.py has found, and seeded damage to valid ones."""

import numpy as np
import parsers
import pytest

from torchsep import ConfigError, InputError, load_model
from torchsep.config.method import make_method
from torchsep.io.mixing import read_mixing

BOMB = "a0: &a0 [x, x, x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(12))


def npy(header):
    return b"\x93NUMPY\1\0" + len(header).to_bytes(2, "little") + header


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.npy", npy(b"{'descr': '<f8', 'shape': (2,\n")),
        ("a.npy", npy(b"{'descr': '<f8', 'fortran_order': False, 'shape': (2, 99999999999)}\n")),
        ("a.json", b"[" * 100_000),
        ("a.json", b"[[1" + b"0" * 400 + b"]]"),
    ],
    ids=["unclosed header", "a shape of terabytes", "deep", "beyond a float"],
)
def test_any_mixing_file_is_read_or_refused(name, content, tmp_path):
    with pytest.raises(InputError, match=name):
        read_mixing(parsers.saved(tmp_path / name, content))


@pytest.mark.parametrize(
    "text",
    [
        BOMB,
        "layers: &a [*a]",
        "layers: " + "[" * 5000,
        "a: !!int ''",
        f"layers: [{{layer: lgm, iterations: {10**400}}}]",
    ],
    ids=["aliases of aliases", "holds itself", "deep", "a tag", "beyond a float"],
)
def test_any_config_is_read_or_refused(text, tmp_path):
    with pytest.raises(ConfigError):
        make_method(parsers.saved(tmp_path / "a.yaml", text.encode()))


@pytest.mark.parametrize("changes", [{"length": None}, {"length": 10**9}, {"hop": 0}, {"window": "x"}, {"length": 512}])
def test_models_with_a_true_checksum_and_false_settings(changes, tmp_path):
    header, tensors = parsers.MODELS[0]
    books = [book | {"stft": book["stft"] | changes} for book in header["codebooks"]]
    with pytest.raises(InputError, match=r"is damaged \((it has no valid STFT|its spectra)"):
        load_model(parsers.saved(tmp_path / "a", parsers.signed(header | {"codebooks": books}, tensors)))


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
def test_an_aiff_that_ends_at_its_samples_prints_no_traceback(tmp_path):
    aiff = next(seed for seed in parsers.seeds("sound", tmp_path) if seed.startswith(b"FORM"))
    assert not parsers.parse("sound", aiff[: aiff.index(b"SSND") + 8], tmp_path)


@pytest.mark.parametrize("name", parsers.NAMES)
def test_damaged_inputs_are_read_or_refused(name, tmp_path):
    rng, outcomes = np.random.default_rng(0), []
    for seed in parsers.seeds(name, tmp_path):
        assert parsers.parse(name, seed, tmp_path) or seed[:1] == parsers.EDITS
        for _ in range(15):
            data = bytearray(seed[: rng.integers(1, len(seed))] if rng.random() < 0.3 else seed)
            for place in rng.integers(min(len(data), 200), size=2):
                data[place] = rng.choice([0, 255, rng.integers(256)])
            outcomes.append(parsers.parse(name, bytes(data), tmp_path))
    assert name in ("headers", "markers") or not all(outcomes)
