"use strict";
// It draws what the pool recorded, and knows no policy's rules. All data goes in as text.
const byId = (id) => document.getElementById(id);
const { title, summary, has_bit, report, pictures, sweeps } = JSON.parse(byId("data").textContent);
const usageName = has_bit ? "refBit" : "count";
const hasUsage = pictures.some((picture) => picture.hand !== null || picture.frames.some((frame) => frame[2]));
// An error is one more operation, with a sweep only if it came as far as the pool.
const last = report.steps.length + (report.error ? 1 : 0);
const sweepOf = (operation) => sweeps[operation - 1] ?? [];
const pictureAfter = (operation) => pictures[Math.min(operation, pictures.length - 1)];

// Operations count from 1. `visit` is an index into the sweep, or its length for the outcome.
let operation = 0;
let visit = 0;

function element(tag, text, className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

function callOf(number) {
  const step = report.steps[number - 1];
  return step ? `${step.operation}(${step.block})` : number ? "error" : "start";
}

function outcomeOf(number) {
  const step = report.steps[number - 1];
  if (number === 0) return report.warm ? "The pool has been warmed." : "The pool before the first operation.";
  if (!step) return `Line ${report.error.line}: ${report.error.message}`;
  if (step.hit) return `Block ${step.block} is in frame ${step.frame}: a hit.`;
  if (step.hit === false) {
    const source = step.evicted === null && !sweepOf(number).length ? ", which was free" : "";
    return `Block ${step.block} is read into frame ${step.frame}${source}.`;
  }
  if (step.operation === "unpin_block") return `Block ${step.block} has ${step.pins} pins left.`;
  return step.frame === null ? "The block is not in the pool." : `Frame ${step.frame} is free now.`;
}

function reasonOf({ what, frame, from, to }, before) {
  const block = before.frames.find(([number]) => number === frame)[1];
  const subject = `Frame ${frame} (${block < 0 ? "another relation" : `block ${block}`})`;
  if (what === "pinned") return `${subject} is skipped: it is pinned.`;
  if (what === "aged") return `${subject} is skipped: its ${usageName} was ${from}, and is now ${to}.`;
  const rule = before.hand === null ? "the policy's choice" : `its ${usageName} is 0`;
  return `${subject} is taken: it has no pin, and ${before.hand === null ? "is " : ""}${rule}.`;
}

function card([frame, block, usage, pins, dirty], classes) {
  const item = element("li", "", [block === null ? "free" : "", ...classes].join(" "));
  const name = block === null ? "free" : block < 0 ? "other" : `block ${block}`;
  item.append(element("span", `frame ${frame}`, "dim"), element("span", name, "block"));
  if (block !== null && hasUsage) item.append(element("span", `${usageName} ${usage}`, usage ? "set" : "dim"));
  if (pins) item.append(element("span", pins === 1 ? "1 pin" : `${pins} pins`, "pins"));
  if (dirty) item.append(element("span", "dirty", "dim"));
  return item;
}

function drawFrames(seen, isSweeping) {
  const picture = pictureAfter(isSweeping ? operation - 1 : operation);
  const step = report.steps[operation - 1];
  const hand = isSweeping && picture.hand !== null ? seen.at(-1).frame : picture.hand;
  const aged = new Map(seen.filter(({ what }) => what === "aged").map(({ frame, to }) => [frame, to]));
  const visited = new Set(seen.map(({ frame }) => frame));
  const isShown = step && step.hit !== null && (!isSweeping || seen.at(-1).what === "taken");
  const cards = picture.frames.map(([frame, block, usage, ...rest]) =>
    card([frame, block, isSweeping ? (aged.get(frame) ?? usage) : usage, ...rest], [
      frame === hand ? "hand" : "",
      visited.has(frame) ? "visited" : "",
      isShown && frame === step.frame ? (step.hit ? "hit" : "taken") : "",
    ]),
  );
  byId("frames").replaceChildren(...cards);
  byId("order").textContent =
    report.policy === "yaclock" ? "The queue, from head to tail"
    : picture.hand === null ? "The frames, likely victims first" : "The frames, in the hand's order";
}

function draw() {
  const sweep = sweepOf(operation);
  const isSweeping = visit < sweep.length;
  const seen = sweep.slice(0, visit + 1);
  drawFrames(seen, isSweeping);
  const state = isSweeping ? "A miss with no free frame, so the policy looks for a victim." : outcomeOf(operation);
  byId("headline").textContent = `${callOf(operation)}: ${state}`;
  const count = (hit) => report.steps.slice(0, operation).filter((step) => step.hit === hit).length;
  byId("totals").textContent = `Operation ${operation} of ${last}. Hits ${count(true)}, misses ${count(false)}.`;
  const reasons = seen.map((it) => reasonOf(it, pictureAfter(operation - 1)));
  byId("visits").replaceChildren(...(reasons.length ? reasons : ["No victim is needed."]).map((it) => element("li", it)));
  byId("visits").scrollTop = byId("visits").scrollHeight;

  const list = byId("operations");
  list.querySelector("[aria-current]")?.removeAttribute("aria-current");
  list.children[operation].setAttribute("aria-current", "step");
  list.scrollTop = list.children[operation].offsetTop - list.clientHeight / 2;
}

function go(wanted, wantedVisit = Infinity) {
  operation = Math.max(0, Math.min(wanted, last));
  visit = Math.min(wantedVisit, sweepOf(operation).length);
  draw();
}

const moves = {
  ArrowRight: () => (visit < sweepOf(operation).length || operation === last ? go(operation, visit + 1) : go(operation + 1, 0)),
  ArrowLeft: () => (visit > 0 ? go(operation, visit - 1) : go(operation - 1)),
  ArrowDown: () => go(visit < sweepOf(operation).length ? operation : operation + 1),
  ArrowUp: () => go(operation - 1),
  Home: () => go(0),
  End: () => go(last),
};

document.addEventListener("keydown", (event) => {
  if (Object.hasOwn(moves, event.key) && !event.altKey && !event.ctrlKey && !event.metaKey) {
    event.preventDefault();
    moves[event.key]();
  }
});
for (const button of document.querySelectorAll("button")) button.onclick = moves[button.dataset.key];
for (let number = 0; number <= last; number++) {
  const step = report.steps[number - 1];
  const result = step?.hit ? "hit" : step?.hit === false ? "miss" : "";
  const line = String(step?.line ?? (number ? report.error.line : "")).padStart(4);
  const item = element("li", `${line}  ${callOf(number).padEnd(24)}${result}`);
  item.onclick = () => go(number);
  byId("operations").append(item);
}
document.title = byId("title").textContent = `${title} under ${report.policy}`;
byId("about").textContent = `${report.frames} frames. ${summary}.`;
draw();
