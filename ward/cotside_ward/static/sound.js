// Alarm tones, after IEC 60601-1-8: the higher the priority, the more pulses, and the sooner they repeat.
import { $, say, words } from "./text.js";

const PAUSE_MS = 120_000;
const TONES = words({
  high: { hz: 880, startsS: [0, 0.2, 0.4, 0.8, 1, 1.8, 2, 2.2, 2.6, 2.8], lengthS: 0.13, volume: 0.5, everyMs: 6000 },
  medium: { hz: 660, startsS: [0, 0.35, 0.7], lengthS: 0.2, volume: 0.35, everyMs: 10_000 },
  low: { hz: 440, startsS: [0], lengthS: 0.25, volume: 0.2, everyMs: 30_000 },
});

let audio = null, burst = null, wanted = false;
let pausedUntil = 0, pausedFor = new Set(), sounding = new Map();
let last = { priority: null, at: 0 };

// A browser plays nothing until the user has clicked, and may take the sound away again.
const isOn = () => wanted && audio.state === "running";

function hush() {
  burst?.disconnect();
  last = { priority: null, at: 0 };
}

function play(priority) {
  const { hz, startsS, lengthS, volume } = TONES.get(priority);
  hush();
  burst = new GainNode(audio, { gain: 0 });
  burst.connect(audio.destination);
  for (const startS of startsS) {
    const at = audio.currentTime + 0.02 + startS;
    const tone = new OscillatorNode(audio, { type: "triangle", frequency: hz });
    burst.gain.setTargetAtTime(volume, at, 0.005).setTargetAtTime(0, at + lengthS - 0.03, 0.008);
    tone.connect(burst);
    tone.start(at);
    tone.stop(at + lengthS);
  }
}

// `causes` maps a name for each thing that is wrong to its priority.
export function sound(causes) {
  const now = performance.now();
  sounding = causes;
  for (const cause of pausedFor) if (!causes.has(cause)) pausedFor.delete(cause);
  // A pause is for the alarms that the user knew of. A new one ends it, unless it is of low priority.
  if ([...causes].some(([cause, priority]) => priority !== "low" && !pausedFor.has(cause))) pausedUntil = 0;
  const on = isOn(), paused = on && now < pausedUntil;
  const priority = [...TONES.keys()].find((level) => [...causes.values()].includes(level));
  if (on && !paused && priority && (priority !== last.priority || now - last.at >= TONES.get(priority).everyMs)) {
    play(priority);
    last = { priority, at: now };
  }
  const leftS = Math.ceil((pausedUntil - now) / 1000);
  say($("#sound-state"), !on ? "Sound is off" : paused ? `Sound is paused for ${leftS} s` : "Sound is on");
  $("#sound-state").classList.toggle("warning", !on || paused);
  say($("#sound-switch"), on ? "Switch off" : "Switch sound on");
  say($("#sound-pause"), paused ? "Resume" : `Pause ${PAUSE_MS / 60_000} min`);
  $("#sound-pause").hidden = !on;
}

$("#sound-switch").addEventListener("click", async () => {
  wanted = !isOn();
  pausedUntil = 0;
  hush();
  if (wanted) {
    audio ??= new AudioContext();
    await audio.resume();
    if (!sounding.size) play("low"); // So that the user hears that the speaker works.
  }
  sound(sounding);
});

$("#sound-pause").addEventListener("click", () => {
  pausedUntil = performance.now() < pausedUntil ? 0 : performance.now() + PAUSE_MS;
  pausedFor = new Set(sounding.keys());
  hush();
  sound(sounding);
});
