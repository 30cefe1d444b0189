"""Tasks as `srun` starts them, on this machine: the same command, and their ranks in SLURM_* variables."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import soundfile
import torch
from helpers import RATE, band, pan, run

import torchsep
from torchsep.runtime.ranks import Rank, meeting_place, process_rank
from torchsep.training import processes

STEP = {"SLURM_JOB_ID": "7", "SLURM_STEP_ID": "0", "SLURM_NTASKS": "2", "SLURM_STEP_NODELIST": "127.0.0.1"}


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()
    for index in range(4):
        soundfile.write(f"in/{index}.wav", band(pan(15 + index, 75), 1 + index).sum(0).T, RATE, "FLOAT")


def as_task(monkeypatch, rank, **more):
    for name, value in (STEP | {"SLURM_PROCID": str(rank), "SLURM_LOCALID": str(rank)} | more).items():
        monkeypatch.delenv(name, raising=False) if value is None else monkeypatch.setenv(name, value)


def srun(*words):
    with socket.create_server(("127.0.0.1", 0)) as free:
        shared = os.environ | STEP | {"MASTER_PORT": str(free.getsockname()[1])}
    tasks = [
        subprocess.Popen(
            [sys.executable, "-m", "torchsep", *(word.format(rank) for word in words)],
            env=shared | {"SLURM_PROCID": str(rank), "SLURM_LOCALID": str(rank)},
            stdout=subprocess.PIPE,
            text=True,
        )
        for rank in range(2)
    ]
    said = [task.communicate(timeout=200)[0] for task in tasks]
    assert [task.returncode for task in tasks] == [0, 0]
    return said


def test_srun_tasks_separate_each_input_once():
    said = "".join(srun("separate", "in", "method=hpss"))
    assert [said.count(f"in/{index}.wav:") for index in range(4)] == [1] * 4
    assert sorted(path.name for path in Path("separated").iterdir()) == list("0123")


def test_tasks_with_inputs_of_their_own_do_them_all_and_a_new_step_starts_afresh(monkeypatch, capsys):
    def separated(rank, *inputs, step="0"):
        as_task(monkeypatch, rank, SLURM_STEP_ID=step)
        assert run("separate", *inputs, "method=hpss") == 0
        return capsys.readouterr().out.count("2 sources")

    assert [separated(1, "in/0.wav"), separated(0, "in/1.wav", "in/2.wav"), separated(1, "in")] == [1, 2, 1]
    assert separated(0, "in", step="1") == 4


def test_tasks_train_one_model_together():
    words = ["model=gmm", "model.states=2", "model.iterations=2", "dtype=float64"]
    assert [output.count("gmm model") for output in srun("train", "in", "-o", "a.safetensors", *words)] == [1, 0]
    together, alone = torchsep.load_model("a.safetensors"), torchsep.train("in", overrides=words)
    for ours, theirs in zip(*(vars(model.codebooks[0]).values() for model in (together, alone)), strict=True):
        assert torch.allclose(ours, theirs, rtol=1e-5) if torch.is_tensor(ours) else ours == theirs


def test_tasks_with_different_outputs_train_a_model_each():
    srun("train", "in/{}.wav", "-o", "{}.safetensors", "model=gmm", "model.states=2", "model.iterations=1")
    assert [torchsep.load_model(f"{rank}.safetensors").training["seconds"] for rank in range(2)] == [1, 2]


@pytest.mark.parametrize("words", ["demo", "experiment experiment=arberet-table2", "separate -"])
def test_what_cannot_be_shared_is_refused(words, monkeypatch, capsys):
    as_task(monkeypatch, 0)
    assert run(*words.split()) == 2
    assert len(capsys.readouterr().err.splitlines()) == 1


@pytest.mark.parametrize(
    ("variables", "wanted"),
    [
        ({}, (0, 2)),
        ({"SLURM_STEP_ID": None}, (0, 1)),  # the script of sbatch
        ({"SLURM_STEP_NUM_TASKS": "1"}, (0, 1)),
        ({"WORLD_SIZE": "1"}, (0, 1)),
        ({"WORLD_SIZE": "8", "RANK": "5"}, (5, 8)),
    ],
)
def test_the_rank_comes_from_the_launcher_that_started_the_process(variables, wanted, monkeypatch):
    as_task(monkeypatch, 0, **variables)
    assert (process_rank().rank, process_rank().size) == wanted


@pytest.mark.parametrize(("nodes", "first"), [("gpu[03-06,09],x1", "gpu03"), ("a,b", "a"), ("r[1,2]n[07-09]", "r1n07")])
def test_tasks_meet_on_the_first_node(nodes, first, monkeypatch):
    as_task(monkeypatch, 1, SLURM_STEP_NODELIST=nodes)
    assert meeting_place(process_rank())[0] == first


@pytest.mark.parametrize(("visible", "index"), [(1, 0), (4, 3)])
def test_a_task_asks_for_a_gpu_that_it_sees_and_waits_long(visible, index, monkeypatch):
    chosen, groups = [], []
    monkeypatch.setattr(processes, "process_rank", lambda: Rank(3, 4, 3))
    monkeypatch.setattr(torch.cuda, "device_count", lambda: visible)
    monkeypatch.setattr(torch.cuda, "set_device", chosen.append)
    for name, answer in (("is_initialized", True), ("get_rank", 3), ("get_world_size", 4)):
        monkeypatch.setattr(torch.distributed, name, lambda answer=answer: answer)
    monkeypatch.setattr(torch.distributed, "new_group", lambda **options: groups.append(options))
    processes._patient_group.cache_clear()
    assert [processes.join(torch.device("cuda")).device] == chosen == [torch.device("cuda", index)]
    assert (groups[0]["backend"], groups[0]["timeout"].days > 7) == ("nccl", True)
    processes._patient_group.cache_clear()
