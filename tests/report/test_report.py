import base64
import io
import json
import re
import shlex
import shutil
import subprocess
from html import unescape
from html.parser import HTMLParser

import numpy as np
import pytest
import soundfile
from helpers import RATE, band, pan, run, talk
from matplotlib.image import imread
from media import mux

from torchsep.cli.levels import parse_levels
from torchsep.report import tracks

NAME = "<img src=x onerror=alert(1)> & \"$title\" 'é'.wav"
IMAGES = band(pan(15, 45, 75))
# Appended to the page, in place of the policy that would forbid it.
DRIVER = """<script>(async () => {
  const levels = [], note = () => levels.push(tracks.map((track) => track.level));
  AudioContext.prototype.decodeAudioData = async (data) => new AudioBuffer({length: 99000, sampleRate: 8000});
  await (loaded = load());
  for (const track of tracks) track.gain.gain.setTargetAtTime = (level) => (track.level = level);
  await start(); note();
  for (const [row, kind] of [[1, "mute"], [2, "solo"], [2, "solo"], [0, "solo"]]) {
    tracks[row].row.querySelector("." + kind).click(); note();
  }
  const muted = tracks.map((track) => track.audio.muted), commands = [remix.textContent];
  for (const [row, kind] of [[0, "solo"], [1, "mute"]]) tracks[row].row.querySelector("." + kind).click();
  for (const [row, value] of [[1, -20], [3, -99]]) {
    tracks[row].fader.value = value;
    tracks[row].fader.dispatchEvent(new Event("input"));
  }
  note();
  commands.push(remix.textContent);
  const picture = tracks[1].row.querySelector(".picture"), box = picture.getBoundingClientRect();
  for (const [kind, share] of [["pointerdown", 0.75], ["pointerup", 0.25]]) {
    picture.dispatchEvent(new PointerEvent(kind, {clientX: box.left + share * box.width}));
  }
  await loaded;
  const loops = tracks.map(({source}) => [source.loop, source.loopStart.toFixed(2), source.loopEnd.toFixed(2)]);
  document.title = JSON.stringify({levels, muted, commands, loops, label: play.textContent});
})()</script>"""


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data

    def contents(self, tag):
        return [
            io.BytesIO(base64.b64decode(attributes["src"].split(",")[1]))
            for kind, attributes in self.tags
            if kind == tag
        ]


def report(folder, audio, *words, name="mix.wav", rate=RATE):
    soundfile.write(folder / name, audio.T, rate, "FLOAT")
    assert run("separate", str(folder / name), "-o", str(folder), "--report", *words) == 0
    return folder / name[:-4] / "report.html"


def test_the_page_holds_all_it_needs_and_names_stay_text(tmp_path):
    page = Page(report(tmp_path, IMAGES.sum(0), "--sources", "3", "method=lgm", name=NAME).read_text("utf-8"))
    assert page.text.count(NAME) == 2
    assert all(
        attributes["src"].startswith("data:")
        for _, attributes in page.tags
        if "src" in attributes or "href" in attributes
    )
    for wanted in ("source_3", "67% left", "0.lgm", "iterations: 30"):
        assert wanted in page.text
    for file, truth in zip(page.contents("audio"), [IMAGES.sum(0), *IMAGES], strict=True):
        assert np.corrcoef(soundfile.read(file)[0].T.ravel(), truth.ravel())[0, 1] > 0.9
    assert len({imread(file).tobytes() for file in page.contents("img")}) == 4


@pytest.mark.parametrize(
    ("make", "rate", "method", "wanted"),
    [
        (lambda: talk(seconds=3).sum(0), RATE, "ild-ipd", "ms earlier on the left"),
        (lambda: np.zeros((1, 30_000)), 96_000, "voice", "one channel"),
    ],
)
def test_rooms_silence_and_long_files(make, rate, method, wanted, tmp_path, monkeypatch):
    monkeypatch.setattr(tracks, "PREVIEW_SECONDS", 0.2)
    page = Page(report(tmp_path, make(), f"method={method}", rate=rate).read_text("utf-8"))
    assert wanted in page.text
    assert "of the first 0:00.2" in page.text
    assert soundfile.info(page.contents("audio")[0]).duration == pytest.approx(0.2, abs=0.01)


def test_the_players_come_first_and_the_rest_folds_away(tmp_path):
    page = Page(report(tmp_path, IMAGES.sum(0), "--sources", "3", "method=duet").read_text("utf-8"))
    assert re.search(r"3 sources were separated. The loudest is source_\d", page.text)
    order = [tag for tag, attributes in page.tags if tag in ("audio", "details", "pre") and "open" not in attributes]
    assert order == [*["audio"] * 4, "details", "details", "pre"]


def test_the_centre_of_surround_is_heard(tmp_path):
    audio = np.zeros((6, IMAGES.shape[-1]))
    audio[2] = IMAGES[0, 0]
    path = mux(tmp_path / "film.mka", "matroska", "flac", 0.1 * audio, layout="5.1", rate=RATE)
    assert run("separate", str(path), "-o", str(tmp_path), "--report", "method=hpss") == 0
    page = Page((tmp_path / "film/report.html").read_text("utf-8"))
    assert "harmonic: centre" in page.text
    assert np.corrcoef(soundfile.read(page.contents("audio")[0])[0][:, 0], audio[2])[0, 1] > 0.9


def test_solo_mute_faders_and_the_loop_work_in_a_browser(tmp_path):
    if not (browser := next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)):
        pytest.skip("Chromium is not installed")

    def load(path):
        flags = ["--headless", "--no-sandbox", "--disable-background-networking", "--virtual-time-budget=3000"]
        command = [browser, *flags, f"--user-data-dir={tmp_path / 'profile'}", "--enable-logging=stderr", "--dump-dom"]
        done = subprocess.run([*command, path.as_uri()], capture_output=True, text=True, check=True, timeout=120)
        assert "CONSOLE" not in re.sub(".*AudioContext was not allowed.*", "", done.stderr)
        return unescape(re.search("<title>(.*)</title>", done.stdout)[1])

    (tmp_path / "gains.csv").write_text("channel,a,it's $(b),c\nL,0.97,0.71,0.26\nR,0.26,0.71,0.97\n")
    path = report(tmp_path, IMAGES.sum(0), "--mixing", str(tmp_path / "gains.csv"), "method=duet", name=NAME)
    assert load(path).startswith(NAME)
    path.write_text(re.sub("<meta http-equiv.*", "", path.read_text("utf-8")) + DRIVER, "utf-8")
    seen = json.loads(load(path))
    commands = [shlex.split(command) for command in seen.pop("commands")]
    assert commands == [["--remix", "a=off,it's $(b)=0,c=0"], ["--remix", "a=-20,it's $(b)=0,c=off"]]
    assert parse_levels(commands[1][1]).named == {"a": 0.1, "it's $(b)": 1, "c": 0}
    assert seen == {
        "levels": [[0, 1, 1, 1], [0, 0, 1, 1], [0, 0, 1, 0], [0, 0, 1, 1], [1, 0, 0, 0], [0, 0.1, 1, 0]],
        "loops": [[True, "0.50", "1.50"]] * 4,
        "muted": [False, True, True, True],
        "label": "Pause",
    }
