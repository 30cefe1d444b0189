import os
import threading
import weakref

import pytest
import torch
from helpers import QUICK, RATE, band, pan, song, talk, write_corpus

import torchsep
from torchsep.kernels.parallel import MOST_AT_ONCE, available_threads, spread, spread_lazily
from torchsep.runtime import cores, workers
from torchsep.runtime.workers import torch_threads, worker_threads

CPU = torch.device("cpu")


def test_pieces_run_at_once_in_the_callers_modes_and_come_back_in_order(two_threads):
    both = threading.Barrier(2, timeout=30)

    def piece(number):
        both.wait()
        return number, torch.is_grad_enabled(), torch.get_num_threads()

    with torch.no_grad(), worker_threads(CPU):
        assert spread(piece, range(6)) == [(number, False, 1) for number in range(6)]
        assert list(spread_lazily(abs, range(-40, 0))) == list(range(40, 0, -1))
    assert not [thread for thread in threading.enumerate() if thread.name == "torchsep"]


def test_a_stream_lets_go_of_its_items_before_it_reads_more(two_threads):
    alive, counts = weakref.WeakSet(), []

    def stream():
        for _ in range(40):
            counts.append(len(alive))
            alive.add(item := threading.Event())
            yield item

    with worker_threads(CPU):
        assert sum(map(bool, spread_lazily(lambda item: item, stream()))) == 40
    assert max(counts) < MOST_AT_ONCE


def test_nested_pieces_take_no_more_threads(two_threads):
    with worker_threads(CPU):
        names = spread(lambda _: spread(lambda _: threading.get_ident(), range(9)), range(9))
    assert [len(row) for row in names] == [9] * 9
    assert len({name for row in names for name in row}) <= 2


def test_the_first_error_reaches_the_caller_and_the_pool_goes_on(two_threads):
    with worker_threads(CPU):
        with pytest.raises(KeyError, match="1"):
            spread({0: 0}.__getitem__, range(50))
        assert spread(abs, [-1, -2]) == [1, 2]


@pytest.mark.parametrize(("setting", "quota", "threads"), [(1, 8, 1), (3, 8, 3), (8, 2, 2)])
def test_threads_keep_to_the_callers_setting_and_the_quota(setting, quota, threads, two_threads, monkeypatch):
    monkeypatch.setattr(workers, "allowed_cores", lambda: quota)
    torch.set_num_threads(setting)
    with worker_threads(CPU):
        assert (available_threads(), torch.get_num_threads()) == (threads, 1)
        with torch_threads():
            assert torch.get_num_threads() == threads
        assert torch.get_num_threads() == 1
    assert torch.get_num_threads() == setting
    torch.set_num_threads(2)


@pytest.mark.parametrize(
    ("membership", "files", "allowed"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, 2),
        ("0::/", {"cpu.max": "max 100000"}, 16),
        ("0::/", {"cpu.max": "5000 100000"}, 1),
        ("0::/pod/job", {"pod/job/cpu.max": "max 100000", "pod/cpu.max": "300000 100000"}, 3),
        (
            "4:cpu,cpuacct:/a\n3:memory:/a",
            {"cpu,cpuacct/cpu.cfs_quota_us": "400", "cpu,cpuacct/cpu.cfs_period_us": "100"},
            4,
        ),
        ("4:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 16),
        ("nonsense", {}, 16),
    ],
)
def test_a_containers_quota_is_read(membership, files, allowed, tmp_path, monkeypatch):
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(cores, "CGROUPS", tmp_path)
    monkeypatch.setattr(cores, "MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    assert cores.allowed_cores() == allowed


def on_threads(work):
    results = []
    for threads in (1, 4, 2):
        torch.set_num_threads(threads)
        results.append(work())
    return results


@pytest.mark.parametrize("method", ["panned", "lgm-gsmm-gsmm", "room"])
def test_threads_change_no_bit_of_the_stems(method, two_threads):
    images = talk() if method == "room" else band(pan(15, 45, 75))
    given = {"n_sources": len(images), "overrides": QUICK * (method == "panned"), "device": "cpu"}
    first, *others = on_threads(lambda: torchsep.separate(images.sum(0), RATE, method, **given).images)
    assert all(torch.equal(first, other) for other in others)


def test_torchs_own_threads_change_only_the_last_digits_of_a_song(two_threads):
    first, *others = on_threads(lambda: torchsep.separate(song(0, 3).sum(0), RATE, "voice").images)
    torch.testing.assert_close(others, [first] * 2)


def test_a_share_of_torchs_threads_does_not_depend_on_who_else_is_at_work(two_threads):
    def share(_=None):
        with torch_threads():
            return torch.get_num_threads()

    torch.set_num_threads(4)
    with worker_threads(CPU):
        assert spread(share, range(2)) == list(workers.in_order([share] * 2, True, print)) == [2, 2]
        assert spread(share, range(5)) == [1] * 5
    torch.set_num_threads(2)


@pytest.mark.parametrize("kind", ["gsmm", "nmf"])
def test_threads_change_no_bit_of_a_trained_model(kind, tmp_path, two_threads):
    corpus = write_corpus(tmp_path, "piano")
    first, *others = on_threads(lambda: torchsep.train(corpus, kind, device="cpu").codebooks[0].spectra)
    assert all(torch.equal(first, other) for other in others)
