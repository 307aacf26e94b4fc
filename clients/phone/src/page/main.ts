/** Starts the page, and draws whichever screen its state calls for. */

import { stopWorker } from "../engine.ts";
import { retryAwake } from "./awake.ts";
import { backupScreen } from "./backup-screen.ts";
import { button, type Child, fill, h, paragraph } from "./dom.ts";
import { holdScreen, openInvitation, startSession, stopSession } from "./enrolment.ts";
import { historyScreen } from "./history-screen.ts";
import { checkStorage } from "./keeping.ts";
import { catchUp } from "./library.ts";
import { recordingScreen } from "./recording-screen.ts";
import { changes, complain, go, type Place, place, reload, state, update } from "./state.ts";
import { maskingObstacle, pageObstacle } from "./support.ts";
import { betweenTaps } from "./taps.ts";
import { drawProgress, trainingScreen } from "./training-screen.ts";
import { messageOf } from "./words.ts";

const [main, nav] = document.querySelectorAll("main, nav");
const running = new AbortController();
const whileRunning = { signal: running.signal };

function tab(screen: Place["screen"], title: string, isLive = false) {
  const ariaCurrent = place().screen === screen ? "page" : null;
  const className = isLive ? "tab live" : "tab";
  return h("button", { id: screen, ariaCurrent, className, onclick: () => go({ screen }) }, title);
}

function screenAt({ screen, entry }: Place): Child {
  if (screen === "training") return trainingScreen();
  if (screen === "backup") return backupScreen();
  const opened = state.entries.find(({ id }) => id === entry);
  return opened ? recordingScreen(opened) : historyScreen();
}

function draw(): void {
  const { problems, membership } = state;
  fill(
    main,
    problems.length > 0 &&
      h(
        "section",
        { className: "card problem", role: "alert" },
        problems.map((problem) => paragraph(problem)),
        button("OK", () => update({ problems: [] })),
      ),
    screenAt(place()),
  );
  fill(
    nav,
    tab("recordings", "Recordings"),
    tab("training", "Training", membership?.stage === "training"),
    tab("backup", "Backup"),
  );
}

/** Ends all work, and leaves only an explanation. */
function halt(title: string, explanation: string): void {
  running.abort();
  stopSession();
  stopWorker();
  fill(
    main,
    h("h1", {}, title),
    paragraph(explanation),
    button("Reload", () => location.reload()),
  );
  fill(nav);
}

/** Two tabs would answer as one client, and a pause in one would not stop the other. */
function takeOverFromOtherTabs(): void {
  navigator.locks
    .request("fedecg", { steal: true }, () => new Promise(() => {}))
    .catch(() => halt("Open in another tab", "The page runs in one tab at a time."));
}

async function prepareForOffline(): Promise<void> {
  try {
    await navigator.serviceWorker.register("offline.js");
    await navigator.serviceWorker.ready;
    update({ worksOffline: true });
  } catch {
    update({ worksOffline: Boolean(navigator.serviceWorker?.controller) });
  }
}

async function start(): Promise<void> {
  const obstacle = await pageObstacle();
  if (obstacle) return halt("This browser cannot run fedecg", obstacle);
  takeOverFromOtherTabs();
  state.maskingObstacle = await maskingObstacle();

  const readLink = () => location.hash.length > 1 && openInvitation(location.href);
  changes.addEventListener("state", betweenTaps(draw, running.signal), whileRunning);
  changes.addEventListener("activity", drawProgress, whileRunning);
  document.addEventListener("visibilitychange", holdScreen, whileRunning);
  addEventListener("click", retryAwake, whileRunning);
  addEventListener("popstate", draw, whileRunning);
  addEventListener("hashchange", readLink, whileRunning);
  addEventListener("pagehide", stopSession, whileRunning);
  addEventListener("pageshow", startSession, whileRunning);
  addEventListener("unhandledrejection", ({ reason }) => complain(messageOf(reason)), whileRunning);

  await reload();
  if (running.signal.aborted) return;
  startSession();
  void readLink();
  void prepareForOffline();
  void checkStorage("persisted");
  await catchUp();
}

void start();
