// Text from messages reaches the page only through textContent.
const STALE_MS = 3500;
const TREND_MS = 600_000;
const GAP_MS = 2500;
const WAVE_SECONDS = 4;
const MANY_BEDS = 12;

const words = (table) => new Map(Object.entries(table));
const REASONS = words({
  warming_up: "Measuring…",
  no_patient: "No patient in view",
  low_signal: "Signal too weak to read",
  motion: "Too much movement",
  low_light: "Too dark to read a pulse",
  occluded: "Face is covered",
  camera_lost: "Camera is not working",
});
const BOX_STATES = words({ offline: "Box is offline", stopped: "Box has been stopped" });
const ALARMS = words({ bradycardia: "Bradycardia", tachycardia: "Tachycardia", apnoea: "Apnoea", signal_lost: "Signal lost" });
const MARKS = words({ high: "!!!", medium: "!!", low: "!" });
const HEALTH = words({
  fps: "Frames a second", dropped_frames: "Frames dropped", late_readings: "Late readings", budget_misses: "Budget misses",
  shed_level: "Work shed (level)", memory_mb: "Memory (MB)", gpu_memory_mb: "GPU memory (MB)", backend: "Back end",
  precision: "Precision", bundle: "Bundle", fallback: "Fell back because", spooled: "Readings waiting",
  spool_dropped: "Readings lost", spool_fault: "Spool fault", version: "Version", time: "Reported at",
});

const beds = new Map();
const byName = new Intl.Collator(undefined, { numeric: true }).compare;
const $ = (selector, within = document) => within.querySelector(selector);
let source, heard = performance.now(), brokerUp = true, lost = "", opened = null;

function say(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

function element(tag, text, className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

function duration(ms) {
  const s = Math.round(ms / 1000);
  return s < 120 ? `${s} s` : s < 7200 ? `${Math.round(s / 60)} min` : `${Math.round(s / 3600)} h`;
}

function addBed(key, { ward, bed: name }) {
  const tile = $("#tile").content.firstElementChild.cloneNode(true);
  const bed = { ward, name, tile, alarms: [], trend: [], wave: [], readAt: null };
  say($(".name", tile), `Bed ${name}`);
  say($(".ward", tile), ward);
  $("button", tile).addEventListener("click", () => {
    opened = key;
    drawDetail();
    $("#detail").showModal();
  });
  beds.set(key, bed);
  return bed;
}

function receive(event) {
  const now = (heard = performance.now());
  const message = JSON.parse(event.data);
  brokerUp = message.broker;
  if (message.whole) beds.clear();
  let added = message.whole;
  for (const update of message.beds) {
    const key = `${update.ward}/${update.bed}`;
    added ||= !beds.has(key);
    const bed = beds.get(key) ?? addBed(key, update);
    for (const topic of ["vitals", "status", "alarms", "health"]) bed[topic] = update[topic] ?? bed[topic];
    if (update.vitals) bed.readAt = now - 1000 * update.age_s;
    if (update.trend) bed.trend = update.trend.map(([age, bpm]) => [now - 1000 * age, bpm]);
    else if (update.vitals) bed.trend = [...bed.trend.filter(([at]) => now - at < TREND_MS), [bed.readAt, update.vitals.hr_bpm]];
    if (update.waveform) bed.wave = [...bed.wave.slice(1 - WAVE_SECONDS), update.waveform];
    bed.changed = true;
  }
  if (added) {
    const sorted = [...beds.values()].sort((a, b) => byName(a.ward, b.ward) || byName(a.name, b.name));
    $("#beds").replaceChildren(...sorted.map((bed) => bed.tile));
    $("#beds").classList.toggle("many", beds.size > MANY_BEDS);
  }
  say($("#dropped"), message.dropped ? `Malformed messages dropped: ${message.dropped}` : "");
  draw();
}

// Why nothing on a tile can be trusted, or "" if it is live.
function staleness(bed, now) {
  if (lost) return "No connection";
  if (BOX_STATES.has(bed.status)) return BOX_STATES.get(bed.status);
  if (bed.readAt === null) return "Waiting for a reading";
  return now - bed.readAt > STALE_MS ? `No data for ${duration(now - bed.readAt)}` : "";
}

function breathingNote({ rr_bpm, rr_status, since_breath_s }) {
  if (rr_bpm !== null) return "a minute";
  if (rr_status === "not_breathing") return `No breath for ${Math.round(since_breath_s)} s`;
  return rr_status === "breathing" ? "Irregular" : "Not seen";
}

function drawTile(bed, stale) {
  const { tile } = bed;
  const vitals = stale ? null : bed.vitals;
  const hr = vitals?.hr_bpm ?? null;
  tile.classList.toggle("stale", Boolean(stale));
  tile.classList.toggle("silent", hr === null);
  for (const [selector, value] of [[".hr", hr], [".rr", vitals?.rr_bpm ?? null]]) {
    say($(selector, tile), value === null ? "–" : String(Math.round(value)));
    $(selector, tile).classList.toggle("none", value === null);
  }
  say($(".note", tile), vitals ? breathingNote(vitals) : "");
  say($(".reason", tile), stale || (hr === null ? (REASONS.get(vitals.status) ?? vitals.status) : ""));
  const percent = Math.floor(100 * (vitals?.hr_confidence ?? 0));
  $(".bar i", tile).style.width = `${percent}%`;
  say($(".sure", tile), hr === null ? "" : `Confidence ${percent}%${vitals.hr_region === "skin" ? ", from other skin" : ""}`);

  // An alarm stays on a silent bed: silence is not recovery.
  $(".alarms", tile).replaceChildren(
    ...bed.alarms.map(({ kind, priority }) => element("li", `${MARKS.get(priority)} ${ALARMS.get(kind) ?? kind}`, priority)),
  );
  const worst = [...MARKS.keys()].find((level) => bed.alarms.some(({ priority }) => priority === level));
  if (worst) tile.dataset.alarm = worst;
  else delete tile.dataset.alarm;

  if (hr === null) bed.wave = [];
  const start = WAVE_SECONDS - bed.wave.length;
  const points = bed.wave.flatMap((second, n) => second.map((y, i) => `${(start + n + i / second.length).toFixed(3)} ${-y}`));
  $(".wave path", tile).setAttribute("d", points.length ? `M${points.join("L")}` : "");
}

function drawTrend({ tile, trend }, now) {
  const seen = trend.filter(([at, bpm]) => bpm !== null && now - at < TREND_MS);
  const span = Math.min(TREND_MS, 60_000 * Math.ceil((now - (seen[0]?.[0] ?? now) + 1) / 60_000));
  const rates = seen.map(([, bpm]) => bpm);
  const low = 10 * Math.floor(Math.min(...rates) / 10 - 0.7);
  const high = 10 * Math.ceil(Math.max(...rates) / 10 + 0.7);
  let path = "", last = -Infinity;
  for (const [at, bpm] of trend) {
    if (bpm === null || now - at > span) {
      last = -Infinity;
      continue;
    }
    const point = `${(600 * (1 - (now - at) / span)).toFixed(1)} ${((100 * (high - bpm)) / (high - low)).toFixed(1)}`;
    path += at - last > GAP_MS ? `M${point}h0` : `L${point}`;
    last = at;
  }
  $(".trend path", tile).setAttribute("d", path);
  say($(".trend .high", tile), seen.length ? String(high) : "");
  say($(".trend .low", tile), seen.length ? String(low) : "");
  say($(".trend .span", tile), seen.length ? `Last ${span / 60_000} min` : "");
}

function drawDetail() {
  const bed = beds.get(opened);
  if (!bed) return;
  const health = JSON.parse(bed.health ?? "{}");
  const rows = [
    ["Box", staleness(bed, performance.now()) || "Online"],
    ...bed.alarms.map(({ kind, since }) => [ALARMS.get(kind) ?? kind, `since ${since}`]),
    ...(bed.health ? [] : [["Health", "Not reported yet"]]),
    ...[...HEALTH].filter(([key]) => (health[key] ?? null) !== null).map(([key, label]) => [label, health[key]]),
    ...Object.entries(health.camera ?? {}).map(([key, note]) => [`Camera: ${key}`, note]),
    ...Object.entries(health.stages ?? {}).map(([stage, t]) => [`Time for ${stage}`, `${t?.p99_ms} ms (p99) of ${t?.budget_ms} allowed`]),
  ];
  say($("#detail-title"), `Bed ${bed.name}, ${bed.ward}`);
  const text = (value) => (typeof value === "object" ? JSON.stringify(value) : String(value));
  $("#detail dl").replaceChildren(...rows.flatMap(([label, value]) => [element("dt", label), element("dd", text(value))]));
}

function draw() {
  const now = performance.now();
  const cut = now - heard > STALE_MS ? "its server" : brokerUp ? "" : "the broker";
  lost = cut && `This page has lost ${cut}. Nothing below is live.`;
  say($("#lost"), lost);
  $("#lost").hidden = !lost;
  document.body.classList.toggle("lost", Boolean(lost));
  let silent = 0, alarming = 0;
  for (const bed of beds.values()) {
    const stale = staleness(bed, now);
    if (bed.changed || stale !== bed.stale || now - bed.drawnAt > 2000) {
      drawTile(bed, stale);
      drawTrend(bed, now);
      Object.assign(bed, { changed: false, stale, drawnAt: now });
    }
    silent += Boolean(stale);
    alarming += bed.alarms.length > 0;
  }
  const counts = [`${beds.size} ${beds.size === 1 ? "bed" : "beds"}`, alarming && `${alarming} in alarm`, silent && `${silent} silent`];
  say($("#summary"), counts.filter(Boolean).join(" · "));
  say($("#clock"), new Date().toLocaleTimeString([], { hourCycle: "h23" }));
  $("#empty").hidden = beds.size > 0 || Boolean(lost);
  if ($("#detail").open) drawDetail();
}

function connect() {
  source?.close();
  source = new EventSource("events");
  source.onmessage = receive;
}

connect();
setInterval(draw, 250);
// The browser reconnects by itself after a clean break, but not after a silent one or a refusal.
setInterval(() => performance.now() - heard > STALE_MS && connect(), 5000);
