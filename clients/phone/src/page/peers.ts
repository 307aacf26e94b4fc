/** The other devices of a run: comparing their keys, pinning them, and how many are trusted. */

import { fingerprint, type Membership, rosterCode } from "../federation/membership.ts";
import { button, type Child, card, facts, fill, h, note, paragraph } from "./dom.ts";
import { acceptPeers, setPinned, setTrusted } from "./enrolment.ts";
import { counted } from "./words.ts";

const fold = h("details"); // it outlives each drawing of the screen, and so stays open

function codeOf(text: Promise<string>): Child {
  const code = h("code");
  void text.then((found) => fill(code, found));
  return code;
}

function fingerprints(keys: Map<string, string>, own = ""): Child {
  const rows = [...keys].map(([name, key]) => [
    name === own ? `${name} (this phone)` : name,
    codeOf(fingerprint(key)),
  ]);
  return facts(Object.fromEntries(rows));
}

function rosterLine(offered?: Map<string, string>): Child {
  if (!offered || offered.size < 2) return note("The roster code shows once others have joined.");
  return [
    paragraph(`Roster code, for ${counted(offered.size, "device")}:`),
    h("p", { className: "roster-code" }, codeOf(rosterCode(offered))),
    note(
      "Every owner must see this code. Compare it by a way that the coordinator does not control.",
    ),
  ];
}

function trustChoice({ roster, trusted }: Membership): Child {
  const counts = Array.from({ length: Math.max(roster.size, (trusted ?? 0) + 1) }, (_, i) => i);
  const choice = h(
    "select",
    { id: "trusted" },
    h("option", { value: "" }, "All, but for one in ten"),
    counts.slice(2).map((count) => h("option", { selected: count === trusted }, `${count}`)),
  );
  choice.onchange = () => setTrusted(Number(choice.value) || undefined);
  return [h("label", { htmlFor: "trusted" }, "How many of them do you trust?"), choice];
}

export function peersOf(membership: Membership): Child {
  const { roster, offered, invitation, pinned } = membership;
  const box = h("input", { id: "pin", type: "checkbox", checked: pinned });
  box.onchange = () => setPinned(box.checked);
  const canPin = !pinned && offered && offered.size > 1;
  fill(
    fold,
    h("summary", {}, `Other devices (${roster.size - 1})`),
    h(
      "div",
      { className: "stack" },
      note("Masks hide you only among devices that are real."),
      rosterLine(offered),
      canPin && button("The codes match: pin", () => acceptPeers(offered)),
      fingerprints(roster, invitation.name),
      h("label", { className: "check" }, box, "Ask me before training with a new device"),
      pinned && roster.size > 2 && trustChoice(membership),
    ),
  );
  return fold;
}

export function strangersCard({ strangers, offered }: Membership): Child {
  return card(
    h("h2", {}, "New devices"),
    rosterLine(offered),
    fingerprints(strangers),
    button("Accept these devices", () => acceptPeers(strangers)),
  );
}
