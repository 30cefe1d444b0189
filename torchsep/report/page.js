"use strict";
// Audio elements drift apart, which stems that must add up cannot bear. Web Audio starts them on one sample.
const seconds = Number(document.body.dataset.seconds);
const [play, loop, remix] = ["play", "loop", "remix"].map((id) => document.getElementById(id));
const tracks = [...document.querySelectorAll(".stem, .mixture")].map((row) => ({
  row,
  audio: row.querySelector("audio"),
  fader: row.querySelector(".fader input"),
  name: row.querySelector("h3").textContent,
}));
const stems = tracks.filter((track) => track.fader);
// A shorter drag is a click.
const LEAST_DRAG_PIXELS = 6;
let context, loaded, playing = false, position = 0, origin = 0, looped = [0, seconds];

const isPressed = (button) => button.getAttribute("aria-pressed") === "true";
const pressed = (track, kind) => isPressed(track.row.querySelector(`.${kind}`));
const decibels = ({ fader }) => (!fader ? 0 : fader.value === fader.min ? -Infinity : Number(fader.value));

function passes(track, among) {
  return !pressed(track, "mute") && (pressed(track, "solo") || !among.some((other) => pressed(other, "solo")));
}

// As one word of a shell, whatever the stems are called.
function quoted(text) {
  return /^[\p{L}\p{N}_=,.+ -]*$/u.test(text) ? `"${text}"` : `'${text.replaceAll("'", "'\\''")}'`;
}

function mix() {
  for (const track of tracks) {
    const passed = passes(track, tracks), level = 10 ** (decibels(track) / 20);
    // The stems add up to the mixture, so it joins them only when it is asked for.
    const heard = passed && (track.fader || pressed(track, "solo"));
    track.row.classList.toggle("quiet", !passed || !level);
    track.audio.muted = !passed;
    if (track.gain) track.gain.gain.setTargetAtTime(heard ? level : 0, context.currentTime, 0.005);
    if (track.fader) track.fader.nextElementSibling.value = level ? `${decibels(track)} dB` : "off";
  }
  const levels = stems.map((stem) => {
    const level = passes(stem, stems) ? decibels(stem) : -Infinity;
    return `${stem.name}=${Number.isFinite(level) ? level : "off"}`;
  }).join(",");
  remix.textContent = `--remix${levels.startsWith("-") ? "=" : " "}${quoted(levels)}`;
}

// The part that is looped, as far as the previews reach; null if there is none.
function loopedPart() {
  const end = Math.min(looped[1], tracks[0].buffer.duration);
  return isPressed(loop) && looped[0] < end ? [looped[0], end] : null;
}

function now() {
  const time = Math.max(0, context.currentTime - origin), part = loopedPart();
  return part && time > part[1] ? part[0] + ((time - part[0]) % (part[1] - part[0])) : time;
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
  if (playing) position = now();
  for (const track of tracks) track.source?.stop();
  playing = false;
  play.textContent = "Play together";
}

async function start() {
  for (const track of tracks) track.audio.pause();
  await (loaded ??= load());
  stop();
  const part = loopedPart(), [loopStart, loopEnd] = part ?? [0, tracks[0].buffer.duration];
  if (position < loopStart || position >= loopEnd) position = loopStart;
  const when = context.currentTime + 0.05;
  for (const track of tracks) {
    track.source = new AudioBufferSourceNode(context, { buffer: track.buffer, loop: Boolean(part), loopStart, loopEnd });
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
  show(Math.min(now(), seconds));
  if (!loopedPart() && now() >= tracks[0].buffer.duration) stop();
}, 40);

// Sources cannot be changed while they play, so they stop before and start again after.
function restarting(change) {
  const resume = playing;
  stop();
  change();
  document.body.classList.toggle("looping", isPressed(loop));
  document.body.style.setProperty("--before-loop", `${(100 * looped[0]) / seconds}%`);
  document.body.style.setProperty("--after-loop", `${100 - (100 * looped[1]) / seconds}%`);
  show(position);
  if (resume) start();
}

function followPointer(picture) {
  let from = null;
  picture.onpointerdown = (event) => {
    from = event.clientX;
    if (event.isTrusted) picture.setPointerCapture(event.pointerId);
  };
  picture.onpointerup = (event) => {
    if (from === null) return;
    const box = picture.getBoundingClientRect(), dragged = Math.abs(event.clientX - from) >= LEAST_DRAG_PIXELS;
    const times = [from, event.clientX].map((x) => seconds * Math.min(Math.max((x - box.left) / box.width, 0), 1));
    from = null;
    restarting(() => {
      position = Math.min(...times);
      if (dragged) loop.setAttribute("aria-pressed", true);
      if (dragged) looped = [position, Math.max(...times)];
      else if (position < looped[0] || position > looped[1]) looped = [0, seconds];
    });
  };
}

play.onclick = () => (playing ? stop() : start());
loop.onclick = () => restarting(() => loop.setAttribute("aria-pressed", !isPressed(loop)));
for (const { fader } of stems) {
  fader.oninput = mix;
  fader.ondblclick = () => {
    fader.value = 0;
    mix();
  };
}
for (const { row, audio } of tracks) {
  for (const button of row.querySelectorAll("button")) {
    button.onclick = () => {
      button.setAttribute("aria-pressed", !isPressed(button));
      mix();
    };
  }
  followPointer(row.querySelector(".picture"));
  audio.onplay = () => {
    stop();
    for (const other of tracks) if (other.audio !== audio) other.audio.pause();
  };
  audio.ontimeupdate = () => playing || show((position = audio.currentTime));
}
mix();
