"use strict";
// Audio elements drift apart, which stems that must add up cannot bear. Web Audio starts them on one sample.
const seconds = Number(document.body.dataset.seconds);
const play = document.getElementById("play");
const tracks = [...document.querySelectorAll(".stem, .mixture")].map((row) => ({ row, audio: row.querySelector("audio") }));
let context, loaded, playing = false, position = 0, origin = 0;

const pressed = (track, kind) => track.row.querySelector(`.${kind}`).getAttribute("aria-pressed") === "true";

function mix() {
  const solo = tracks.some((track) => pressed(track, "solo"));
  for (const track of tracks) {
    const passed = !pressed(track, "mute") && (!solo || pressed(track, "solo"));
    // The stems add up to the mixture, so it joins them only when it is asked for.
    const heard = passed && (solo || track.row.classList.contains("stem"));
    track.row.classList.toggle("quiet", !passed);
    track.audio.muted = !passed;
    if (track.gain) track.gain.gain.setTargetAtTime(Number(heard), context.currentTime, 0.005);
  }
}

function load() {
  context = new AudioContext();
  return Promise.all(tracks.map(async (track) => {
    const text = atob(track.audio.src.split(",")[1]), bytes = new Uint8Array(text.length);
    for (let n = 0; n < text.length; n++) bytes[n] = text.charCodeAt(n);
    track.buffer = await context.decodeAudioData(bytes.buffer);
    track.gain = new GainNode(context, { gain: 0 });
    track.gain.connect(context.destination);
  }));
}

function show(time) {
  document.body.style.setProperty("--playhead", `${(100 * time) / seconds}%`);
  document.getElementById("clock").value = `${Math.floor(time / 60)}:${String(Math.floor(time % 60)).padStart(2, "0")}`;
}

function stop() {
  if (playing) position = Math.max(0, context.currentTime - origin);
  for (const track of tracks) track.source?.stop();
  playing = false;
  play.textContent = "Play together";
}

async function start() {
  for (const track of tracks) track.audio.pause();
  await (loaded ??= load());
  stop();
  if (position >= tracks[0].buffer.duration) position = 0;
  const when = context.currentTime + 0.05;
  for (const track of tracks) {
    track.source = new AudioBufferSourceNode(context, { buffer: track.buffer });
    track.source.connect(track.gain);
    track.source.start(when, position);
  }
  origin = when - position;
  playing = true;
  play.textContent = "Pause";
  mix();
}

setInterval(() => {
  if (!playing) return;
  const time = Math.max(0, context.currentTime - origin);
  show(Math.min(time, seconds));
  if (time >= tracks[0].buffer.duration) stop();
}, 40);

play.onclick = () => (playing ? stop() : start());
for (const { row, audio } of tracks) {
  for (const button of row.querySelectorAll("button")) {
    button.onclick = () => {
      button.setAttribute("aria-pressed", button.getAttribute("aria-pressed") !== "true");
      mix();
    };
  }
  row.querySelector(".picture").onclick = (event) => {
    const box = event.currentTarget.getBoundingClientRect(), resume = playing;
    stop();
    show((position = (seconds * (event.clientX - box.left)) / box.width));
    if (resume) start();
  };
  audio.onplay = () => {
    stop();
    for (const other of tracks) if (other.audio !== audio) other.audio.pause();
  };
  audio.ontimeupdate = () => playing || show((position = audio.currentTime));
}
