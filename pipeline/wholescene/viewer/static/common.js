// Server requests and text helpers. Text from a file is never inserted as markup.
"use strict";

const $ = (selector) => document.querySelector(selector);
const $$ = (selector) => [...document.querySelectorAll(selector)];
const query = new URLSearchParams(location.search);
const address = (path) => `${path}?viewer_token=${encodeURIComponent(query.get("viewer_token") ?? query.get("token"))}`;
const isFramed = window.self !== window.top;

/** The session's description, the scene that the tools work on, and the active tool. */
const state = { session: null, scene: 0, tool: null };
const tools = {};

/** Scenes of one date on one map share their edits. */
const shareEdits = (first, second) => state.session.scenes[first].group === state.session.scenes[second].group;

const dateOf = (scene) => state.session.scenes[scene].date;
/** The scene that tiles are asked for: it decides their date, and lies on top where scenes overlap. */
const topScene = () => (state.session.overlapping ? state.scene : state.session.scenes.findIndex(({ date }) => date === dateOf(state.scene)));

const isTyping = (event) => event.target.matches("input:not([type]), [type=text]");
/** A letter or a digit, whether or not Shift or Caps Lock is on. */
const keyOf = ({ key, code }) => (key.length > 1 ? key : /^Digit\d$/.test(code) ? code.at(-1) : key.toLowerCase());

/** A decision moves on to the next thing, which the second half of a double click must not decide unseen. */
const once = (action) => (event) => event.detail > 1 || action();

let pendingRequests = 0;
function busy(change) {
  pendingRequests += change;
  document.body.toggleAttribute("data-busy", pendingRequests > 0);
}

function element(tag, text = "", className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

function listFields(list, fields) {
  list.replaceChildren(...fields.flatMap(([name, value]) => [element("dt", name), element("dd", value)]));
}

const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

let messageTimer;
function showMessage(text, isError = false) {
  Object.assign($("#message"), { textContent: text, hidden: false, className: isError ? "error" : "" });
  clearTimeout(messageTimer);
  messageTimer = setTimeout(() => ($("#message").hidden = true), 4000 + 40 * text.length);
}

function clearError() {
  if ($("#message").classList.contains("error")) $("#message").hidden = true;
}

async function fetched(path, options) {
  const response = await fetch(address(path), options).catch(() => {
    throw new Error("The viewer has stopped. Earlier edits are saved: start it again to go on.");
  });
  if (!response.ok) throw new Error(await response.text());
  return response;
}

async function ask(path, request = {}) {
  const body = JSON.stringify({ scene: state.scene, ...request });
  return (await fetched(path, { method: "POST", body })).json();
}

// The server finishes the action that it has, but those behind it would be lost.
let queuedActions = 0;
addEventListener("beforeunload", (event) => queuedActions > 1 && event.preventDefault());

let lastAction = Promise.resolve();
/** Queue an action after earlier ones, so that `request()` sees their selection. */
function act(tool, action, request = () => ({})) {
  const scene = state.scene;
  busy(1);
  queuedActions += 1;
  lastAction = lastAction
    .then(() => ask(`tools/${tool}/${action}`, { scene, ...request() }))
    .then((answer) => {
      clearError();
      if (answer.message) showMessage(answer.message);
      if (state.tool === tool && (shareEdits(state.scene, scene) || tool === "check" || tool === "changes")) tools[tool].show(answer, action);
    })
    .catch((error) => showMessage(error.message, true))
    .finally(() => {
      queuedActions -= 1;
      busy(-1);
    });
  return lastAction;
}
