from importlib.resources import files

import hydra
import pytest
import torch
from helpers import QUICK, RATE, band, pan, sdr
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import OmegaConf

import torchsep
from torchsep import ConfigError
from torchsep.config.catalogue import builtin
from torchsep.config.method import check_opening, make_method
from torchsep.config.overrides import compose_file, parse

GAINS = pan(15, 45, 75)
IMAGES = band(GAINS)
MINE = """
stft: {length_ms: 64}
layers:
  - {layer: lgm, neighbourhood: [5, 3]}
  - layer: per_source
    models: [gsmm, {layer: nmf, rank: 4}, gmm]
"""


def test_named_stacks_have_the_papers_settings():
    plan = make_method("lgm-mnmf-gsmm", [])
    _, mnmf, gsmm = plan.layers
    assert (mnmf.rank, mnmf.iterations, gsmm.states, gsmm.iterations) == (8, 300, 8, 40)
    stft = plan.stft.at(16000)
    assert (stft.window, stft.length, stft.hop) == ("sine", 2048, 1024)


@pytest.mark.parametrize(("bins", "size"), [(1, "[3,3]"), (513, "[10,1]")])
def test_lgm_defaults_to_the_papers_neighbourhoods(bins, size):
    mixing = GAINS[..., None].repeat(bins, -1)
    default, same, other = (
        torchsep.separate(IMAGES.sum(0), RATE, "lgm", mixing=mixing, overrides=[f"lgm.neighbourhood={value}"]).images
        for value in ("null", size, "[1,5]")
    )
    assert torch.equal(default, same)
    assert not torch.equal(default, other)


def test_overrides_reach_a_kind_of_layer_or_one_layer():
    plan = make_method("lgm-gsmm-gsmm", ["gsmm.states=4", "method.layers.2.states=6", "++stft.overlap=0.75"])
    assert [layer.states for layer in plan.layers[1:]] == [4, 6]
    assert plan.stft.overlap == 0.75
    nested = make_method("panned", ["mnmf.rank=3", "method.layers.2.members.0.rank=5"])
    assert [member.rank for member in nested.layers[2].members] == [5, 3]


def test_layers_can_be_listed_on_the_command_line():
    plan = make_method("lgm", ["method.layers=[duet,{layer:nmf,rank:2}]", "nmf.iterations=7"])
    assert [layer.kind for layer in plan.layers] == ["duet", "nmf"]
    assert (plan.layers[1].rank, plan.layers[1].iterations) == (2, 7)


def test_a_users_file_with_a_model_for_each_source(tmp_path):
    path = tmp_path / "café (live) ${x}" / "mine.yaml"
    path.parent.mkdir()
    path.write_text(MINE, "utf-16")
    result = torchsep.separate(IMAGES.sum(0), RATE, path, mixing=GAINS, overrides=["gmm.iterations=5"])
    assert (result.method, result.variance.shape[-1]) == ("mine", 257)
    lengths = {key: len(history) for key, history in result.log_likelihoods.items()}
    assert lengths == {"0.lgm": 30, "1.per_source/0.gsmm": 40, "1.per_source/1.nmf": 40, "1.per_source/2.gmm": 5}
    assert sdr(IMAGES, result.images).mean() > 12
    with pytest.raises(ConfigError, match="3 models for 4 sources"):
        torchsep.separate(IMAGES.sum(0), RATE, path, n_sources=4)


def test_a_users_folder_on_hydras_search_path(tmp_path):
    (tmp_path / "method").mkdir()
    (tmp_path / "method/mine.yaml").write_text(MINE)
    plan = make_method("mine", [f"hydra.searchpath=['{tmp_path}']", "stft.length_ms=32"])
    assert (plan.layers[0].neighbourhood, plan.stft.length_ms) == ((5, 3), 32)


def test_works_inside_a_hydra_application(tmp_path):
    (tmp_path / "theirs.yaml").write_text("answer: 42")
    with hydra.initialize_config_dir(str(tmp_path), version_base=None):
        assert make_method("duet", []).name == "duet"
        assert hydra.compose("theirs").answer == 42


def test_the_progress_bar_ends_at_its_total(capsys):
    torchsep.separate(IMAGES.sum(0), RATE, mixing=GAINS, overrides=[*QUICK, "progress=true"])
    assert "100%" in capsys.readouterr().err
    torchsep.separate(IMAGES.sum(0), RATE, "duet", mixing=GAINS)
    assert not capsys.readouterr().err


@pytest.mark.parametrize(
    ("method", "override", "message"),
    [
        ("lgm-gsm", "seed=0", "did you mean 'lgm-gsmm'"),
        ("a b(c", "seed=0", "unknown method"),
        ("gsmm", "seed=0", "start the stack with"),
        ("lgm", "sed=1", "did you mean 'seed'"),
        ("lgm", "seed=-1", "seed must be a whole number from 0"),
        ("lgm", "seed=1,2", "one value"),
        ("lgm", "seed=(", "cannot read"),
        ("lgm", "dtype=half", "float32, float64"),
        ("lgm", "stft=1", "is a section"),
        ("lgm", "stft.overlap=1", "stft: overlap must be a number from 0 to 0.99"),
        ("lgm", "gsmm.states=4", "has no gsmm layer"),
        ("lgm", "lgm.neighbourhood=[3]", "list of 2 values"),
        ("lgm", "method.layers.1.rank=2", "choose from 0"),
        ("lgm", "method.layers=[]", "one or more layers"),
        ("lgm", "method.layers=[lgm,{layer:per_source,models:[duet]}]", "not a model of one source"),
        ("lgm-gsmm", "states=4", "did you mean 'gsmm.states'"),
        ("lgm-gsmm", "gsmm.state=4", "did you mean 'states'"),
        ("lgm-gsmm", "gsmm.states=2.5", "gsmm: states must be a whole number"),
    ],
)
def test_mistakes_name_the_remedy(method, override, message):
    with pytest.raises(ConfigError, match=message):
        check_opening(make_method(method, [override]))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("layers: [lgm", "not valid YAML"),
        ("- lgm", "not a method"),
        ("layer: [lgm]", "did you mean 'layers'"),
        ("layers: [lgm, gsm]", "did you mean 'gsmm'"),
        ("layers: [lgm, {gsmm: {states: 2}}]", "a layer is a name or a mapping"),
        ("layers: [{layer: lgm, iteration: 2}]", "did you mean 'iterations'"),
    ],
)
def test_mistakes_in_a_method_file_are_named(tmp_path, text, message):
    (tmp_path / "mine.yaml").write_text(text)
    with pytest.raises(ConfigError, match=message):
        make_method(str(tmp_path / "mine.yaml"), [])


@pytest.mark.parametrize(("name", "group"), [("config", "method"), ("train", "model")])
def test_reading_our_own_files_equals_hydras_composition(name, group):
    with hydra.initialize_config_module("torchsep.conf", version_base=None):
        for choice in ("auto", "voice", "panned", "nmf") if group == "method" else builtin(group):
            assert compose_file(name, **{group: choice}) == OmegaConf.to_container(
                hydra.compose(name, [f"{group}={choice}"])
            )
    for choice, content in builtin(group).items():
        text = (files("torchsep.conf") / group / f"{choice}.yaml").read_text("utf-8")
        assert content == OmegaConf.to_container(OmegaConf.create(text), resolve=True)


@pytest.mark.parametrize(
    "value",
    [
        "0",
        "16",
        "0.75",
        "1.0",
        "true",
        "false",
        "null",
        "cuda",
        "cuda:1",
        "float64",
        "none",
        "no",
        "inf",
        "007",
        "1e-3",
        "e5",
    ],
)
@pytest.mark.parametrize("key", ["seed", "ild-ipd.start_iterations", "method.layers.1.rank"])
def test_reading_a_plain_override_equals_hydras_parser(key, value):
    wanted = OverridesParser.create().parse_overrides([f"{key}={value}"])[0]
    path, found = parse(f"{key}={value}")
    assert (".".join(path), found, type(found)) == (wanted.key_or_group, wanted.value(), type(wanted.value()))
