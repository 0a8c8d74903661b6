// Draws the pool once a second. Names reach the page only as text nodes, never as markup.

const SAMPLES_MAX = 120;
const ROWS_MAX = 200;
const $ = (id) => document.getElementById(id);

/** The latest statuses, each with the time that it came. */
const samples = [];
/** What changes only with the devices or the config. */
let fixed = { key: null };

async function api(path, options = {}) {
  const token = sessionStorage.getItem("token");
  const response = await fetch(path, { ...options, headers: token ? { Authorization: `Bearer ${token}` } : {} });
  if ([401, 403].includes(response.status)) $("login").hidden = false;
  if (!response.ok) throw new Error((await response.json()).error);
  return response;
}

const get = async (path) => (await api(path)).json();

function html(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

function svg(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  Object.entries(attributes).forEach(([key, value]) => node.setAttribute(key, value));
  node.append(...children);
  return node;
}

function scaled(value, base, units) {
  const power = Math.max(0, Math.min(units.length - 1, Math.floor(Math.log(value) / Math.log(base))));
  return `${(value / base ** power).toFixed(power ? 1 : 0)} ${units[power]}`;
}

const size = (bytes) => scaled(bytes, 1024, ["B", "KiB", "MiB", "GiB", "TiB", "PiB"]);
const rate = (bytes) => scaled(bytes, 1000, ["B/s", "kB/s", "MB/s", "GB/s"]);
const time = (text) => text?.replace("T", " ").replace(/(\.\d{3})\d*/, "$1") ?? "–";
const row = (...cells) => html("tr", {}, ...cells.map((cell) => html("td", {}, cell)));
const warned = (count) => html("span", { className: count ? "bad" : "" }, count.toLocaleString("en"));

/** How fast a counter rose between each sample and the next. */
function slopes(counter) {
  const slope = (late, at) => (counter(late) - counter(samples[at])) / (late.seconds - samples[at].seconds);
  return samples.slice(1).map((late, at) => Math.max(0, slope(late, at) || 0));
}

function ring({ cells, head } = { cells: [], head: null }, device) {
  const point = (cell, radius) => {
    const angle = (2 * Math.PI * cell) / cells.length;
    return [60 + radius * Math.sin(angle), 60 - radius * Math.cos(angle)];
  };
  const arc = (state, at) => svg("path", { class: state, d: `M${point(at, 46)}A46 46 0 0 1 ${point(at + 1.04, 46)}` });
  const [cx, cy] = point(head + 0.5, 56.5);
  return svg("svg", { class: "ring", viewBox: "0 0 120 120", role: "img", "aria-label": "the ring" },
    ...cells.map(arc),
    head === null ? "" : svg("circle", { cx, cy, r: 3 }),
    svg("text", { x: 60, y: 57 }, size(device.capacity_bytes)),
    svg("text", { x: 60, y: 71, class: device.warnings.length ? "bad" : "" }, device.state));
}

/** Each curve is a class and its points, with x from 0 to 1. */
function plot(title, curves) {
  const top = Math.max(1, ...curves.flatMap(([, points]) => points.map(([, y]) => y)));
  const line = ([name, points]) => svg("polyline", { class: name, points: points.map(([x, y]) => [200 * x, 58 - (42 * y) / top]).join(" ") });
  return svg("svg", { viewBox: "0 0 200 60", role: "img", "aria-label": title }, svg("text", { y: 10 }, title), ...curves.map(line));
}

function drawDevice(device, rings) {
  const own = (list) => list.find((each) => each.path === device.path);
  const [writes, reads] = ["written_bytes", "read_bytes"].map((key) => slopes((sample) => own(sample.devices)?.[key]));
  const recent = (values) => values.map((y, at) => [at / Math.max(1, values.length - 1), y]);
  const reserved = (own(fixed.plan.devices)?.bytes_per_day ?? 0) / 86400;
  const profile = own(fixed.profiles) ?? { zones: [] };
  const zones = (key) => profile.zones.flatMap((zone, at) =>
    [zone.offset, profile.zones[at + 1]?.offset ?? profile.device_bytes].map((edge) => [edge / profile.device_bytes, zone[key]]));
  const slowest = profile.zones.length ? rate(Math.min(...profile.zones.map((zone) => zone.write_rate))) : "unknown";
  return html("article", { title: device.warnings.join("\n") },
    html("h3", { title: device.path }, device.path.split("/").pop() || `device ${device.number}`),
    ring(own(rings), device),
    plot(`${rate(writes.at(-1) ?? 0)} of ${rate(reserved)}; reads ${rate(reads.at(-1) ?? 0)}`,
      [["limit", [[0, reserved], [1, reserved]]], ["write", recent(writes)], ["read", recent(reads)]]),
    plot(`profile: at least ${slowest}`, [["write", zones("write_rate")], ["read", zones("read_rate")]]));
}

function drawStream(stream) {
  const now = slopes((sample) => sample.received.get(stream.name)).at(-1) ?? 0;
  const share = stream.rate
    ? html("span", {}, html("meter", { value: now / stream.rate }), ` ${rate(stream.rate)}`)
    : "spare time";
  return row(stream.name, stream.format, rate(now), share, size(stream.bytes), time(stream.oldest), time(stream.newest),
    warned(stream.dropped), warned(stream.missing));
}

function releaser(name, route) {
  const release = async () => {
    const response = await api(`${route}/${encodeURIComponent(name)}`, { method: "DELETE" });
    return outcome([`Released ${name}.`], response.status === 204 ? [] : (await response.json()).lacking);
  };
  return html("button", { onclick: () => confirm(`Release ${name}? Its data will be overwritten.`) && act(release) }, "Release");
}

const drawHold = (hold) => row(hold.name, hold.stream, size(hold.bytes) + (hold.cut ? ", cut short" : ""),
  time(hold.from), time(hold.to), releaser(hold.name, "v1/holds"));

const lack = ({ node, reason }) => (node === null ? reason : `Lacking ${node}: ${reason}`);
const rest = (all) => (all.length > ROWS_MAX ? [row(`and ${all.length - ROWS_MAX} more`)] : []);

/** An answer that lacks a node is shown as a fault. */
function outcome(lines, lacking) {
  const text = [...lines, ...lacking.map(lack)].join("\n");
  if (lacking.length) throw new Error(text);
  return text;
}

function drawNode(node, status) {
  if (!node.answered) return row(node.name, html("span", { className: "bad" }, "lacking"), "", "", "", "", "", "");
  const [streams, devices] = [status.streams, status.devices].map((all) => all.filter((each) => each.node === node.name));
  const sum = (key) => streams.reduce((total, stream) => total + stream[key], 0);
  const times = (key) => streams.map((stream) => stream[key]).filter(Boolean).sort((a, b) => Date.parse(a) - Date.parse(b));
  const sound = devices.filter((device) => !["failed", "missing", "degrading"].includes(device.state)).length;
  const names = streams.slice(0, 4).map((stream) => stream.name).join(", ") + (streams.length > 4 ? ` and ${streams.length - 4} more` : "");
  return row(/^https?:/.test(node.url) ? html("a", { href: node.url }, node.name) : node.name, names, size(sum("bytes")),
    time(times("oldest")[0]), time(times("newest").at(-1)), warned(sum("dropped")), rate(node.unreserved_rate),
    html("span", { className: sound < devices.length ? "bad" : "" }, `${sound} of ${devices.length}`));
}

function drawOrder(hold) {
  const refusals = hold.refused.filter((each) => !each.idle).map((each) => `${each.node}: ${each.reason}`);
  return row(hold.name, hold.holding.join(", "), ...[hold.awaited.join(", "), refusals.join("; ")].map((text) => html("span", { className: "bad" }, text)),
    releaser(hold.name, "v1/cluster/holds"));
}

async function drawCluster() {
  const status = await get("v1/cluster/status").catch((error) => ({ nodes: [], cluster_holds: [], lacking: [{ node: null, reason: error.message }] }));
  $("lacking").replaceChildren(...status.lacking.map((each) => html("li", {}, lack(each))));
  $("nodes").replaceChildren(...status.nodes.map((node) => drawNode(node, status)));
  $("orders").replaceChildren(...status.cluster_holds.slice(-ROWS_MAX).map(drawOrder), ...rest(status.cluster_holds));
  // A silent node is waited for, so this has a pace of its own.
  setTimeout(drawCluster, 2000);
}

const describe = (gap) => `${gap.kind} ${gap.elements ?? "some"} from ${time(gap.first)} to ${time(gap.last)}`;

async function draw() {
  const [status, rings] = await Promise.all([get("v1/status"), get("page/rings")]);
  const key = JSON.stringify([status.devices.map((device) => device.path), status.reserved_share]);
  if (fixed.key !== key) {
    fixed = { key, plan: await get("v1/plan"), profiles: await get("v1/profiles"), isClustered: await get("page/clustered") };
  }
  if (fixed.isClustered && $("cluster").hidden) {
    $("cluster").hidden = $("everywhere").hidden = false;
    drawCluster();
  }
  const streams = status.streams.slice(0, ROWS_MAX);
  const received = new Map(streams.map((stream) => [stream.name, stream.received_bytes]));
  samples.push({ seconds: performance.now() / 1000, devices: status.devices, received });
  samples.splice(0, samples.length - SAMPLES_MAX);

  $("summary").textContent = `a ring of ${size(status.capacity_bytes)} with ${status.parity} parity · ` +
    `${Math.round(100 * status.reserved_share)}% of its time reserved · ` +
    `holds keep ${size(status.held_bytes)} of at most ${size(status.held_bytes_max)}`;
  $("devices").replaceChildren(...status.devices.map((device) => drawDevice(device, rings)));
  $("streams").replaceChildren(...streams.map(drawStream), ...rest(status.streams));
  $("holds").replaceChildren(...status.holds.slice(-ROWS_MAX).map(drawHold), ...rest(status.holds));
  $("gaps").replaceChildren(...streams.flatMap((stream) =>
    [stream.problem, ...stream.gaps.slice(-3).map(describe)].filter(Boolean).map((text) => html("li", {}, `${stream.name}: ${text}`))));
  if ($("names").children.length !== streams.length) {
    $("names").replaceChildren(...streams.map((stream) => html("option", { value: stream.name })));
    $("range").elements.stream.value ||= streams[0]?.name ?? "";
  }
}

/** Shows what came of something that the user asked for. */
async function act(action) {
  const [className, value] = await action().then((text) => ["", text], (error) => ["bad", error.message]);
  Object.assign($("range").elements.result, { className, value });
}

async function hold({ cluster, name, ...terms }) {
  const body = JSON.stringify({ name: name ?? "", ...terms });
  const held = await (await api(cluster ? "v1/cluster/holds" : "v1/holds", { method: "POST", body })).json();
  const faults = ({ node, holds, refused = [] }) =>
    [...holds.flatMap((each) => each.gaps.map(describe)), ...refused.map((each) => each.reason)].map((text) => (node ? `${node}: ${text}` : text));
  return outcome([`${held.name} keeps ${size(held.bytes)}.`, ...(held.nodes ?? [held]).flatMap(faults)], held.lacking ?? []);
}

/** A link lets the browser write to disk as the data comes, but cannot carry a token. */
async function download({ cluster, stream, name, ...window }) {
  if (!stream && !name) throw new Error("Name a stream, or a hold.");
  const source = stream ? `streams/${encodeURIComponent(stream)}` : `holds/${encodeURIComponent(name)}`;
  const path = `v1/${cluster ? "cluster/" : ""}${source}/data?${new URLSearchParams(stream ? window : {})}`;
  const response = await api(path);
  const href = sessionStorage.getItem("token") ? URL.createObjectURL(await response.blob()) : (await response.body.cancel(), path);
  html("a", { href, download: response.headers.get("Content-Disposition").split('"')[1] }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
  const isUnfinished = response.headers.get("Forebay-Unfinished") === "true";
  const [gaps, lacking] = ["Forebay-Gaps", "Forebay-Lacking"].map((key) => JSON.parse(response.headers.get(key) ?? "[]"));
  return outcome([isUnfinished ? "Downloading what there is; the stream has not reached the end yet." : "Downloading.", ...gaps.map(describe)], lacking);
}

// On a cluster, a hold that names no stream is of all.
$("range").elements.cluster.onchange = ({ target }) => {
  Object.assign($("range").elements.stream, { required: !target.checked, placeholder: target.checked ? "all" : "" });
};

$("range").onsubmit = (event) => {
  event.preventDefault();
  const fields = Object.fromEntries([...new FormData(event.target)].filter(([, value]) => value !== ""));
  act(() => (event.submitter.value === "hold" ? hold : download)(fields));
};

$("login").onsubmit = (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", event.target.elements.token.value);
  event.target.hidden = true;
};

for (;;) {
  const trouble = await draw().then(() => "", (error) => error.message);
  Object.assign($("trouble"), { textContent: trouble, hidden: !trouble });
  await new Promise((resolve) => setTimeout(resolve, 1000));
}
