// Text from messages reaches the page only through textContent.
export const $ = (selector, within = document) => within.querySelector(selector);
export const words = (table) => new Map(Object.entries(table));

const ALARMS = words({
  bradycardia: "Bradycardia", tachycardia: "Tachycardia", apnoea: "Apnoea", pulse_lost: "Pulse lost", signal_lost: "Signal lost",
});
const MARKS = words({ high: "!!!", medium: "!!", low: "!" });
export const PRIORITIES = [...MARKS.keys()];
export const alarmName = (kind) => ALARMS.get(kind) ?? kind;
export const alarmLabel = ({ kind, priority }) => `${MARKS.get(priority)} ${alarmName(kind)}`;

export function say(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

export function element(tag, text, className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

// Fills a list from [text, class] pairs. An unchanged list is left alone, or a screen reader would read it again.
export function list(parent, items) {
  const content = JSON.stringify(items);
  if (parent.shown === content) return;
  parent.shown = content;
  parent.replaceChildren(...items.map(([text, className]) => element("li", text, className)));
}

export function duration(ms) {
  const s = Math.round(ms / 1000);
  return s < 120 ? `${s} s` : s < 7200 ? `${Math.round(s / 60)} min` : `${Math.round(s / 3600)} h`;
}
