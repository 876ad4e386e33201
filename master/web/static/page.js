// Draws the master's snapshot. Text enters the page only through textContent.

const PERIOD_MS = 1000;
const PATIENCE_MS = 15000;
const BANK = 12;
const HEADINGS = {
  cards: ["Name", "State", "Modules", "Owns", "Controllers"],
  rules: ["Name", "Priority", "When", "On cards"],
  parameters: ["Name", "Source", "On cards"],
  elements: ["Name", "Address", "Dialect", "Policy leases", "Endpoint leases"],
  endpoints: ["URI", "Declared by", "Properties"],
  faults: ["URI", "Reported by", "At", "Properties"],
};

const byId = (id) => document.getElementById(id);
const main = document.querySelector("main");

function text(tag, className, content) {
  const node = document.createElement(tag);
  node.className = className;
  node.textContent = content;
  return node;
}

function box(tag, className, children) {
  const node = text(tag, className, "");
  for (const child of children) if (child) node.appendChild(child);
  return node;
}

// A part whose data is unchanged keeps its node, and with it the selection and whether it is open.
const drawn = new WeakMap();
function show(parent, items, draw) {
  const old = drawn.get(parent) ?? new Map();
  const now = new Map();
  for (const item of items) {
    const key = JSON.stringify(item);
    now.set(key, old.get(key) ?? draw(item));
  }
  for (const [key, node] of old) if (!now.has(key)) node.remove();
  [...now.values()].forEach((node, n) => {
    if (parent.children[n] !== node) parent.insertBefore(node, parent.children[n] ?? null);
  });
  drawn.set(parent, now);
}

function port([name, state]) {
  const kind = ["up", "down", "unknown"].includes(state) ? state : "other";
  const node = text("i", `port ${kind}`, name.match(/\d{1,4}$/)?.[0] ?? "");
  node.title = `${name}: ${state}`;
  node.setAttribute("role", "img");
  return node;
}

const stateOf = (card) => card.state + (card.pending ? ", pending" : "");

function slot(card) {
  const banks = [];
  for (let n = 0; n < card.ports.length; n += BANK) {
    banks.push(box("div", "bank", card.ports.slice(n, n + BANK).map(port)));
  }
  const more = card.portCount - card.ports.length;
  return box("div", `slot ${card.state}`, [
    box("div", "", [text("b", "", card.name), text("span", "state", stateOf(card))]),
    box("div", "ports", banks),
    box("div", "sensors", card.temperatures.map((reading) => text("div", "", reading))),
    more > 0 && text("p", "note", `${more} more ports are left out; cardcage get --state has them.`),
    card.problem && text("p", "note problem", card.problem),
  ]);
}

function table(name, { rows, total }) {
  if (!total) return text("p", "note", "None");
  const cell = (value) => box("td", "", [value].flat().map((line) => text("div", "", line)));
  const head = box("tr", "", HEADINGS[name].map((heading) => text("th", "", heading)));
  const more = total - rows.length;
  return box("div", "", [
    box("table", "", [head, ...rows.map((row) => box("tr", "", row.map(cell)))]),
    more > 0 && text("p", "note", `${more} more are left out; cardcage get --state has them.`),
  ]);
}

function commit(one, isNewest) {
  const line = (sign, kind, path, value) =>
    value !== null && text("div", kind, `${sign} ${path}${value ? ` = ${value}` : ""}`);
  const about = [one.number, new Date(one.time).toLocaleString(), one.user, one.cards.join(", "), one.summary];
  const node = box("details", "", [
    text("summary", "", about.filter(Boolean).join(" · ")),
    ...one.lines.flatMap(([path, was, now]) => [line("-", "removed", path, was), line("+", "added", path, now)]),
    one.cut && text("div", "note", `Changes are left out; see cardcage diff ${one.number}.`),
  ]);
  node.open = isNewest && !one.cut;
  return node;
}

function draw({ domain, cards, tables, commits }) {
  const slots = cards.filter((card) => !card.service);
  const well = slots.filter((card) => card.state === "in-sync").length;
  byId("summary").textContent = `Domain ${domain} · ${well} of ${slots.length} cards in sync`;
  show(byId("chassis"), slots, slot);
  const rows = cards.map((card) => [card.name, stateOf(card), card.modules, card.owns, card.controllers]);
  for (const [name, content] of Object.entries({ cards: { rows, total: rows.length }, ...tables })) {
    show(byId(name), [content], () => table(name, content));
  }
  show(byId("commits"), commits, (one) => commit(one, one === commits[0]));
}

function say(message, isLive = false) {
  if (byId("link").textContent !== message) byId("link").textContent = message;
  byId("link").classList.toggle("live", isLive);
  main.classList.toggle("stale", !isLive);
}

// The token leaves the address bar, where others would see it, and lasts as long as the tab.
function token() {
  const given = location.hash.match(/^#token=([\w-]+)/)?.[1];
  if (given) {
    sessionStorage.setItem("token", given);
    history.replaceState(null, "", location.pathname);
  }
  return sessionStorage.getItem("token");
}

async function refresh() {
  const secret = token();
  const answer = await fetch("snapshot", {
    headers: secret ? { Authorization: `Bearer ${secret}` } : {},
    signal: AbortSignal.timeout(PATIENCE_MS),
  });
  if (answer.status === 401) {
    main.hidden = true;
    sessionStorage.removeItem("token");
    say("This page needs its token. Open the address that the master printed.");
    if (!location.hash) await new Promise((go) => addEventListener("hashchange", go, { once: true }));
  } else if (answer.ok) {
    draw(await answer.json());
    main.hidden = false;
    say("Live", true);
  } else {
    say(await answer.text());
  }
}

for (;;) {
  if (!document.hidden) await refresh().catch(() => say("The master does not answer. Trying again."));
  await new Promise((go) => setTimeout(go, PERIOD_MS));
}
