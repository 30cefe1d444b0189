"""`torchsep experiment`, on short synthesised sources."""

import csv
import re
import subprocess
import sys
from importlib import util
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
import yaml
from helpers import RATE, band, pan, produced, solo, write_band
from helpers import sdr as sdr_of
from scipy import stats

import torchsep
from torchsep.cli.main import main
from torchsep.config.catalogue import builtin
from torchsep.config.method import Settings
from torchsep.config.overrides import compose_file
from torchsep.experiments import data, tasks
from torchsep.experiments.intervals import Results, interval, verdict
from torchsep.experiments.study import Claim, Setup, Study, make_study
from torchsep.experiments.trials import Trial
from torchsep.layers.multichannel.lgm import LgmLayer
from torchsep.layers.network.mask_net import MaskNetLayer
from torchsep.pipeline.run import separate_in_memory

TINY = ["seconds=1", "experiment=arberet-table3", "experiment.conditions.kind=poly", "experiment.conditions.sources=3"]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(data, "SYNTHESISED_FILES", 2)
    (tmp_path / "my data (é), ${x}/stems/poly").mkdir(parents=True)
    for name in ("piano", "drums", "flute"):
        soundfile.write(f"my data (é), ${{x}}/stems/poly/={name}.flac", 0.05 * solo(name, 0)[:RATE], RATE)
    return "data=my data (é), ${x}"


def runs(name="*"):
    return sorted(path.parent for path in Path("experiments").glob(f"{name}/scores.csv"))


def scores(folder):
    with (folder / "scores.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("name", builtin("experiment"))
def test_every_experiment_is_a_valid_study_of_a_known_task(name):
    config = compose_file("study", [f"experiment={name}"])
    config["experiment"]["conditions"] = {k: v[-1:] for k, v in config["experiment"].get("conditions", {}).items()}
    assert make_study(config).task in tasks.TASKS


@pytest.mark.parametrize(
    ("words", "measure", "least"),
    [
        (
            "arberet-table4 seconds=2 method=lgm experiment.conditions.kind=drums experiment.conditions.sources=3",
            "sdr",
            1,
        ),
        ("elchami-table1 seconds=2 method=ild-ipd experiment.conditions.kind=nodrums", "sdr", 0),
        ("defaults-panned seconds=3 method=auto experiment.conditions={kind:speech,sources:3}", "sdr", 3),
        ("defaults-rooms seconds=4 method=auto experiment.conditions.sources=2", "sdr", 3),
        ("rapaport-table4-2 seconds=2 methods=[gmm-mmse,nmf] model.iterations=3", "speech_sir", 5),
        ("rapaport-setting seconds=4 method=gsmm-map experiment.conditions.louder=20", "speech_sir", 3),
        ("rapaport-survey seconds=2 method=gmm-discriminant experiment.conditions.kind=drums", "sdr", 1),
        ("rapaport-survey seconds=2 method=hrtf-bases model.iterations=3 experiment.conditions.kind=ear", "sdr", 0),
        ("ozerov-table1 seconds=2 method=voice-ideal model.states=4", "nsdr", 0),
        ("ozerov-figure5 seconds=2 methods=[blocks,frames]", "miss_percent", None),
    ],
)
def test_each_task_runs_on_synthesised_sources_and_says_so(words, measure, least, capsys):
    assert main(["experiment", "mixtures=1", *f"experiment={words}".split()]) == 0
    (folder,) = runs()
    assert "SYNTHESISED" in capsys.readouterr().out
    assert "SYNTHESISED" in (folder / "table.md").read_text("utf-8")
    assert ("equal error rate" in (folder / "table.md").read_text("utf-8")) == ("figure5" in words)
    assert (folder / "plot.png").read_bytes().startswith(b"\x89PNG")
    assert (folder / "time.png").exists() == bool(scores(folder)[0].get("seconds"))
    if least is None:  # the first figure is the blocks' equal error rate, which is 50 by chance
        assert float(re.search(r"\| blocks \| (\S+)", (folder / "table.md").read_text("utf-8"))[1]) < 40
    else:
        assert min(float(line[measure]) for line in scores(folder)) > least


def test_a_run_records_itself_continues_and_outlives_a_failure(scratch, monkeypatch, capsys):
    words, calls, score = (
        ["experiment", *TINY, scratch, "method=lgm-gmm", "gmm.states=2", "seed=4"],
        [],
        tasks.PannedTask.score,
    )

    def unreliable(self, setup, *arguments):
        calls.append(setup.method)
        if len(calls) in (2, 4):
            raise RuntimeError("=out of luck") if len(calls) == 2 else KeyboardInterrupt
        return score(self, setup, *arguments)

    monkeypatch.setattr(tasks.PannedTask, "score", unreliable)
    assert main([*words, "mixtures=2"]) == 130
    (folder,) = runs()
    assert [line["error"] for line in scores(folder)] == ["", "RuntimeError: =out of luck", ""]
    saved = (folder / "scores.csv").read_text("utf-8").replace("condition", "Condition") + " \n,,,\n"
    (folder / "scores.csv").write_text(saved, "utf-16")
    assert main([*words, "mixtures=3"]) == 0
    assert calls[4:] == ["lgm-gmm", "lgm-gmm", "duet", "lgm-gmm"]
    assert runs() == [folder]

    config = yaml.safe_load((folder / "config.yaml").read_text("utf-8"))
    assert config["experiment"]["seed"] == 4
    assert torch.__version__.startswith(config["versions"]["torch"])
    assert config["methods"]["lgm-gmm"]["method"]["layers"][1]["states"] == 2
    by_row = {row: [float(x["sdr"]) for x in scores(folder) if x["row"] == row] for row in ("duet", "lgm-gmm")}
    gain = np.mean(by_row["lgm-gmm"]) - np.mean(by_row["duet"])
    assert f"| lgm-gmm | {gain:.2f} |" in (folder / "table.md").read_text("utf-8")
    assert "SYNTHESISED" not in capsys.readouterr().out


def test_a_broken_file_fails_only_its_mixtures_and_names_stay_text(scratch):
    Path(scratch[5:], "stems/poly/broken.wav").write_text("not audio")
    Path("=my [stack].yaml").write_text("layers: [duet]")
    assert main(["experiment", *TINY, scratch, "method==my [stack].yaml", "mixtures=8"]) == 1
    lines = scores(runs()[0])
    assert all(
        ("broken" in line["files"]) == ("broken.wav is not audio" in line["error"]) != bool(line["sdr"])
        for line in lines
    )
    assert 0 < sum(bool(line["error"]) for line in lines) < len(lines)
    assert "=my \\[stack\\].yaml" in (runs()[0] / "table.md").read_text("utf-8")


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_sweeps_run_under_hydras_launchers(launcher, scratch):
    words = [
        "experiment",
        "-m",
        *TINY,
        scratch,
        "mixtures=1",
        "method=lgm",
        "lgm.iterations=1,20",
        f"hydra/launcher={launcher}",
    ]
    done = subprocess.run([sys.executable, "-m", "torchsep", *words], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    configs = [yaml.safe_load((folder / "config.yaml").read_text("utf-8")) for folder in runs()]
    assert sorted(config["methods"]["lgm"]["method"]["layers"][0]["iterations"] for config in configs) == [1, 20]
    assert len({scores(folder)[1]["sdr"] for folder in runs()}) == 2


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        ("", 2, "name one of these"),
        ("experiment=arberet-tabel2", 2, "did you mean 'arberet-table2'"),
        ("experiment=arberet-table2 mixture=2", 2, "did you mean 'mixtures'"),
        ("experiment=arberet-table2 mixtures=0", 2, "mixtures must be"),
        ("experiment=arberet-table2 nmf.rank=2", 2, "applies to no method"),
        ("experiment=arberet-table2 gmm.state=2", 2, "did you mean 'states'"),
        ("experiment=arberet-table2 method=lgm-gsm", 2, "did you mean 'lgm-gsmm'"),
        ("experiment=arberet-table2 seed=1,2", 2, "add -m"),
        ("experiment=arberet-table2 -m hydra/launcher=cloud", 2, "install torchsep[sweeps]"),
        ("experiment=arberet-table2 data=nowhere", 1, "not a folder"),
        ("experiment=arberet-table2 data=.", 1, "has no folder stems/drums"),
    ],
)
def test_mistakes_are_named_before_any_work(words, status, message, capsys):
    assert main(["experiment", *words.split()]) == status
    assert message in capsys.readouterr().err
    assert not runs()


def test_measured_rooms_take_turns_and_doing_nothing_is_scored(tmp_path, capsys):
    for folder in ("test/speech", "rir/wide", "arrays/narrow"):
        Path(folder).mkdir(parents=True)
    for number, name in enumerate(("piano", "flute")):
        soundfile.write(f"test/speech/{name}.wav", 0.05 * solo(name, 0)[:RATE], RATE)
        for room, channels in (("rir/wide", 4), ("arrays/narrow", 2)):
            response = np.zeros((64, channels))
            response[20 + (2 * number - 1) * 3 * np.arange(channels), np.arange(channels)] = 0.5
            soundfile.write(f"{room}/{number}.wav", response, RATE)
    words = ["experiment", "experiment=defaults-arrays", "data=.", "seconds=1", "mixtures=2", "method=auxiva"]
    assert main([*words, "experiment.conditions={microphones:[2,4],sources:2}"]) == 0
    lines = scores(*runs())
    assert ["narrow" in line["files"] for line in lines] == [True, False, False, False]
    assert [float(line["sdr_of_doing_nothing"]) for line in lines] == pytest.approx([3.01] * 4, abs=0.2)
    assert main([*words, "experiment.conditions={microphones:8,sources:2}"]) == 1
    assert "with 2 responses of 8 channels" in capsys.readouterr().err


def test_a_count_is_scored_alone_and_random_starts_differ(capsys):
    words = "seconds=3", "mixtures=1", "methods=['auto, counting']", "experiment.conditions={kind:speech,sources:3}"
    assert main(["experiment", "experiment=defaults-panned", *words]) == 0
    assert [(line["sdr"], float(line["counted_percent"])) for line in scores(*runs())] == [("", 100)]
    assert main(["experiment", "experiment=elchami-sisec"]) == 1
    assert "data=DIR" in capsys.readouterr().err
    (folder := Path("sisec/dev_nodrums_synthconv_250ms_5cm")).mkdir(parents=True)
    for number, name in enumerate(("piano", "drums", "flute"), 1):
        sound = 0.05 * solo(name, 0)[:RATE]
        soundfile.write(folder / f"img_{number}.wav", np.stack([sound, np.roll(sound, number - 2)], -1), data.RATE)
    assert main(["experiment", "experiment=elchami-sisec", "data=.", "mixtures=2", "method=kmeans"]) == 0
    assert "2 random starts" in capsys.readouterr().out
    assert len({line["sdr"] for line in scores(*runs("elchami*"))}) == 2


def test_an_introduction_mutes_the_voice_and_leaves_it_as_loud_as_the_music(tmp_path):
    study = make_study(compose_file("study", ["experiment=ozerov-setting"]))
    task = tasks.SongTask(study, data.Data(tmp_path, 2), tmp_path)
    voice, music = task.mix(Setup(intro=0.5), task.choose(Setup())[0], 0)[:, 0]
    assert not voice[: len(voice) // 2].any()
    assert voice.std() == pytest.approx(music.std(), rel=1e-3)


def test_sharing_first_layers_changes_no_result(monkeypatch):
    gains, calls, apply = pan(15, 45, 75), [], LgmLayer.apply
    monkeypatch.setattr(LgmLayer, "apply", lambda *arguments: calls.append(None) or apply(*arguments))

    def stems(cache=None):
        audio, methods = band(gains, seconds=1).sum(0), ("lgm-nmf", "lgm-gmm", "lgm-nmf-gmm")
        settings = [Settings.checked(name, ()) for name in methods]
        return [separate_in_memory(audio, RATE, setting, {"mixing": gains}, cache=cache).images for setting in settings]

    shared = stems({})
    assert len(calls) == 1
    assert all(map(torch.equal, shared, stems()))


def test_the_oracle_mixing_is_each_images_principal_direction():
    images = band(pan(15, 45, 75), rate=16_000, seconds=1)
    mixing = tasks.ConvolutiveTask(None, None, None).mixing(Setup(), images)
    np.testing.assert_allclose(abs(mixing[..., 10:100]), pan(15, 45, 75)[..., None].repeat(90, -1), atol=1e-6)


def test_intervals_are_students_and_cover_the_truth_as_often_as_they_say():
    samples = np.random.default_rng(0).standard_normal((400, 12)) + 3
    low, high = stats.ttest_1samp(samples[0], 0).confidence_interval()
    assert interval(samples[0])[:2] == pytest.approx(((low + high) / 2, (high - low) / 2))
    for median, most in ((False, 0.98), (True, 1)):
        found = [interval(sample, median) for sample in samples]
        assert (
            0.92 < np.mean([abs(interval_found.centre - 3) < interval_found.reach for interval_found in found]) <= most
        )
    assert np.isnan([interval([1.0]).reach, interval([1.0, 2, 3, 4, 5], median=True).reach]).all()


@pytest.mark.parametrize(
    ("gain", "claim", "wanted"),
    [
        (0.3, {}, "holds"),
        (-0.3, {}, "fails"),
        (0, {}, "undecided"),
        (0.3, {"by": 1}, "fails"),
        (0.3, {"within": 1}, "holds"),
        (-2, {"within": 1}, "fails"),
    ],
)
def test_a_claim_is_judged_on_pairs_however_much_the_mixtures_differ(gain, claim, wanted):
    study = Study("", "panned", {}, {"sources": [3, 4]}, {"a": None, "b": None})
    levels, noise = 10.0 * np.arange(10), 0.1 * (-1) ** np.arange(10)
    trials = [
        Trial(f"sources {sources}", index, row, "", {"sdr": levels[index] + (row == "a") * (step + noise[index])})
        for sources, step in ((3, gain), (4, 50))
        for index in range(10)
        for row in "ab"
    ]
    claim = Claim("", "a", "b", where={"sources": 3}, **claim)
    difference = Results(study, trials).difference(claim, "sdr")
    assert (difference.centre, difference.size, verdict(claim, difference)) == (pytest.approx(gain), 10, wanted)
    across = Results(study, trials).difference(Claim("", "a", where={"sources": 4}, but={"sources": 3}), "sdr")
    assert across.centre == pytest.approx(50 - gain)


def test_a_run_prints_its_claims_with_its_time_and_memory(capsys):
    words = "experiment=arberet-sources seconds=1 mixtures=3 experiment.conditions.sources=3"
    assert main(["experiment", *words.split()]) == 0
    said = capsys.readouterr().out
    assert re.search(r"Global EM separates 3 sources better +\S+ +\S+ +3 +(holds|fails|undecided)", said)
    assert "4 sources better" not in said
    assert all(float(line["seconds"]) > 0 and float(line["megabytes"]) >= 0 for line in scores(runs()[0]))


def test_musdb_gives_musevals_median(capsys):
    metrics, medians = museval_metrics(), []
    for seed in range(3):
        voice, music = produced(seed, 4)[..., : -RATE // 2].astype("f4") / 50
        voice[:, :RATE] = 0  # a second that does not count
        (folder := Path(f"MUSDB/test/Band - Song {seed}")).mkdir(parents=True)
        parts = {"vocals": voice, "mixture": voice + music, "drums": music / 2, "bass": music / 4, "other": music / 4}
        for name, wave in parts.items():
            soundfile.write(folder / f"{name}.wav", wave.T, RATE, "FLOAT")
        stems = torchsep.separate(voice + music, RATE, "centre").images.numpy()
        sdr = metrics.bss_eval(np.stack([voice.T, music.T]), stems.swapaxes(1, 2), RATE, RATE, filters_len=8)[0]
        assert np.isnan(sdr[:, 0]).all()
        medians.append(np.nanmedian(sdr, -1))
    assert main(["experiment", "experiment=musdb", "data=MUSDB", "method=centre"]) == 0
    ours = [[float(line[name]) for name in ("voice_sdr", "music_sdr")] for line in scores(runs()[0])]
    np.testing.assert_allclose(ours, medians, atol=0.001)
    assert f"| centre | {np.median(medians, 0)[0]:.2f} |" in (runs()[0] / "table.md").read_text("utf-8")


def test_musdb_scores_each_part_of_a_band(monkeypatch):
    truth = write_band(Path("MUSDB/test/Band - Song"), 0)
    settings = [f"sample_rate={RATE}", "model.width=1", "model.iterations=1", "model.remixes=2"]
    torchsep.train("MUSDB/test", "four-stems", overrides=settings).save("band.safetensors")
    stems = torchsep.separate(truth.sum(0), RATE, "mask-net", models=["band.safetensors"]).images.numpy()
    seconds = [x.reshape(4, 2, -1, RATE).swapaxes(1, 2) for x in (truth, stems)]
    monkeypatch.setattr(MaskNetLayer, "default_models", {"mask-net": Path("band.safetensors").resolve()})
    assert main(["experiment", "experiment=musdb", "data=MUSDB", "method=mask-net"]) == 0
    ours = [float(scores(runs()[0])[0][f"{name}_sdr"]) for name in ("voice", "drums", "bass", "other")]
    np.testing.assert_allclose(ours, np.median(sdr_of(*seconds), -1), atol=0.001)


def museval_metrics():
    """Without the rest of its package, which does not load without the ffmpeg program."""
    spec = util.spec_from_file_location("metrics", Path(util.find_spec("museval").origin).with_name("metrics.py"))
    spec.loader.exec_module(module := util.module_from_spec(spec))
    return module


def test_doing_nothing_is_a_row_and_the_columns_stay_those_that_earlier_runs_wrote():
    words = "experiment=arberet-many-sources", "mixtures=1", "seconds=1", "experiment.conditions.sources=3"
    assert main(["experiment", *words, "methods=['doing nothing',cyclic]"]) == 0
    (folder,) = runs()
    lines = {line["row"]: line for line in scores(folder)}
    assert list(lines["cyclic"]) == ["condition", "mixture", "row", "sdr", "seconds", "megabytes", "files", "error"]
    assert float(lines["doing nothing"]["sdr"]) == pytest.approx(10 * np.log10(3 / 2), abs=0.2)


def test_more_sources_than_fit_the_room_are_refused_before_any_work(capsys):
    assert main(["experiment", "experiment=arberet-table4", "seconds=1", "experiment.conditions.sources=10"]) == 2
    assert "only 9 sources" in capsys.readouterr().err
