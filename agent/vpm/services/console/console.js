// The pages work without this. It adds two things: they refresh themselves, and a matrix or a
// chart is one stop for Tab, with the arrow keys inside it.
"use strict";

const main = document.getElementById("main");
const FOCUSABLE = "a, summary, button, input";
// Each section as the server last sent it.
const sent = new Map([...main.children].map((section) => [section.id, section.outerHTML]));

function stopAt(link) {
  for (const other of link.closest(".arrows").querySelectorAll("a")) {
    other.setAttribute("tabindex", other === link ? "0" : "-1");
  }
}

function prepare(root) {
  for (const group of root.querySelectorAll(".arrows")) {
    const first = group.querySelector("a.first") ?? group.querySelector("a");
    if (first) stopAt(first);
  }
}

function beside(link, key) {
  const group = link.closest(".arrows");
  const cell = link.closest("td");
  let line = [...group.querySelectorAll("a")];
  if (cell && (key === "ArrowUp" || key === "ArrowDown")) {
    line = line.filter((other) => other.closest("td").cellIndex === cell.cellIndex);
  }
  const at = line.indexOf(link);
  const places = {
    ArrowLeft: at - 1, ArrowRight: at + 1, Home: 0, End: line.length - 1,
    ...(cell ? { ArrowUp: at - 1, ArrowDown: at + 1 } : {}),
  };
  return key in places ? line[places[key]] ?? link : null;
}

document.addEventListener("keydown", (event) => {
  if (event.altKey || event.ctrlKey || event.metaKey || !event.target.matches(".arrows a")) return;
  const next = beside(event.target, event.key);
  if (!next) return;
  event.preventDefault();
  next.focus();
});

// A chart's hints are for the mouse, so the keyboard gets them beneath it.
function readOut(event) {
  const line = event.target.closest?.("figure")?.querySelector("output");
  const hint = event.target.closest?.(".arrows a")?.querySelector("title");
  if (line) line.textContent = hint?.textContent ?? "";
}

document.addEventListener("mouseover", readOut);
document.addEventListener("focusin", (event) => {
  if (event.target.matches(".arrows a")) stopAt(event.target);
  readOut(event);
});

// What stands where the focus was: the same link, or else whatever has its place.
function successor(focused, old, fresh) {
  const groups = (section) => [...section.querySelectorAll(".arrows")];
  const at = groups(old).indexOf(focused.closest(".arrows"));
  const stops = (section) => [...(groups(section)[at] ?? section).querySelectorAll(FOCUSABLE)];
  const [before, after] = [stops(old), stops(fresh)];
  const address = focused.getAttribute("href");
  const same = (stop) => address && stop.getAttribute("href") === address;
  return after.filter(same)[before.filter(same).indexOf(focused)]
    ?? after[Math.min(before.indexOf(focused), after.length - 1)];
}

function replace(old, fresh) {
  const focused = old.contains(document.activeElement) ? document.activeElement : null;
  const next = focused && successor(focused, old, fresh);
  const kept = [["details", "open"], [".scroll, .route", "scrollLeft"]].map(
    ([selector, key]) => [selector, key, [...old.querySelectorAll(selector)].map((each) => each[key])],
  );
  old.replaceWith(fresh);
  prepare(fresh);
  for (const [selector, key, values] of kept) {
    fresh.querySelectorAll(selector).forEach((each, at) => { each[key] = values[at] ?? each[key]; });
  }
  next?.focus({ preventScroll: true });
}

function isSelected(section) {
  const selection = getSelection();
  return !selection.isCollapsed && selection.containsNode(section, true);
}

function update(page) {
  const sections = [...page.getElementById("main").children];
  const ids = sections.map((section) => section.id);
  // The section at the top of the window stays where it is, whatever grows above it.
  const anchor = [...main.children].find(
    (section) => ids.includes(section.id) && section.getBoundingClientRect().bottom > 0,
  );
  const top = anchor?.getBoundingClientRect().top;
  const scrolled = scrollY > 0;
  for (const old of [...main.children].filter((section) => !ids.includes(section.id))) {
    old.remove();
    sent.delete(old.id);
  }
  let previous = null;
  for (const fresh of sections) {
    const [html, old] = [fresh.outerHTML, document.getElementById(fresh.id)];
    if (!old) {
      previous ? previous.after(fresh) : main.prepend(fresh);
      prepare(fresh);
      sent.set(fresh.id, html);
    } else if (sent.get(fresh.id) !== html && !isSelected(old)) {
      replace(old, fresh);
      sent.set(fresh.id, html);
    }
    previous = document.getElementById(fresh.id);
  }
  if (anchor && scrolled) {
    scrollBy(0, document.getElementById(anchor.id).getBoundingClientRect().top - top);
  }
  document.title = page.title;
  for (const id of ["updated", "report"]) {
    const [old, fresh] = [document.getElementById(id), page.getElementById(id)];
    if (old.innerHTML !== fresh.innerHTML) old.replaceWith(fresh);
  }
  main.dataset.refreshS = page.getElementById("main").dataset.refreshS;
}

let timer = null;
let asking = false;

function schedule() {
  clearTimeout(timer);
  if (Number(main.dataset.refreshS)) timer = setTimeout(refresh, 1000 * main.dataset.refreshS);
}

async function refresh() {
  if (asking || document.hidden || !Number(main.dataset.refreshS)) return;
  const stale = document.getElementById("stale");
  asking = true;
  try {
    const response = await fetch(location.href, { signal: AbortSignal.timeout(30000) });
    update(new DOMParser().parseFromString(await response.text(), "text/html"));
    stale.textContent = "";
  } catch {
    stale.textContent = "The console does not answer, so these figures are old. Trying again.";
  }
  asking = false;
  schedule();
}

document.addEventListener("visibilitychange", refresh);
prepare(main);
schedule();
