/** The run: an invitation, the terms to consent to, and progress. */

import type { Invitation } from "../federation/invitation.ts";
import type { Membership } from "../federation/membership.ts";
import { epsilonAlone, protection } from "../federation/protection.ts";
import type { Activity } from "../federation/session.ts";
import { membersOf, policyOf, shortfall, type Terms } from "../federation/terms.ts";
import { trainedOn } from "../store.ts";
import { awakeCaution } from "./awake.ts";
import { actions, button, type Child, card, facts, fill, h, note, paragraph } from "./dom.ts";
import { connect, dismissOffer, leave, openInvitation, setStage } from "./enrolment.ts";
import { storageCaution } from "./keeping.ts";
import { peersOf, strangersCard } from "./peers.ts";
import { state } from "./state.ts";
import { counted } from "./words.ts";

// These outlive each drawing of the screen, so that they keep what was typed, opened or announced.
const progress = h("div", { role: "status" });
const pasted = h("input", { id: "link", type: "text", autocomplete: "off", spellcheck: false });
const termsFold = h("details");

function describe(activity: Activity, rounds: number): [title: string, detail: string] {
  switch (activity.doing) {
    case "preparing":
      return ["Getting ready", "Preparing your recordings."];
    case "waiting":
      return ["Waiting for a round", "It starts when enough others are here."];
    case "offline":
      return ["No connection", "The phone will rejoin by itself."];
    case "masking":
      return [`Round ${activity.round} of ${rounds}`, "Masking, in step with the others."];
    case "training":
      return [`Round ${activity.round} of ${rounds}`, "Training on this phone."];
    case "standing by":
      return [
        "Standing by",
        `The phone is not taking part, as ${activity.reason.replace(/\.$/, "")}.`,
      ];
    case "stopped":
      return ["Stopped", activity.reason];
  }
}

export function drawProgress(): void {
  const { activity, membership } = state;
  const [title, detail] = describe(activity, membership?.terms?.recipe.rounds ?? 0);
  const steps = activity.doing === "training" && { value: activity.done, max: activity.total };
  const isBusy = steps || ["preparing", "masking"].includes(activity.doing);
  fill(
    progress,
    h("h2", {}, title),
    paragraph(detail),
    h("progress", { ariaLabel: "Training", ...(steps || (isBusy ? {} : { value: 0 })) }),
    activity.doing === "stopped" && button("Try again", () => setStage("training")),
  );
}

function dataLine({ recipe, classes }: Terms): string {
  const chosen = trainedOn(state.entries, classes);
  const windows = chosen.reduce((sum, entry) => sum + entry.windows, 0);
  const held = chosen.length ? counted(chosen.length, "labelled recording") : "None yet";
  const missing = shortfall({ recordings: chosen.length, windows, ownShare: 1 }, recipe);
  return missing
    ? `${held}. Before the phone trains, ${missing}.`
    : `${held}: ${counted(windows, "window")} of 10 s`;
}

function protectionOf(terms: Terms, membership: Membership): Child {
  const { now, next } = protection(terms, membership);
  return facts({ Protection: now, "For more": next });
}

function termsOf(terms: Terms, membership: Membership): Child {
  const { recipe } = terms;
  const masked = `masked so that the coordinator sees only a sum over ${policyOf(terms, membership).smallestCohort()} or more devices`;
  const unit = recipe.privacy_unit === "patient" ? "person" : "device";
  const epsilon = membership.pinned ? recipe.epsilon : recipe.epsilon && epsilonAlone(terms);
  const condition = membership.pinned
    ? `, if ${recipe.honest_clients} devices in each sum are honest`
    : `. Pinning the other devices lowers that to ${recipe.epsilon}`;
  return facts({
    "Your data": dataLine(terms),
    "Stays here": "Every recording, label, file name and date.",
    Leaves: recipe.epsilon
      ? `Changes to the model, clipped and with noise, ${masked}.`
      : `Changes to the model, its loss and your number of windows, ${masked}.`,
    "Also sent":
      "The phone's name in this run, its public key, and whether it can train. Its IP address and browser show, as on any web page.",
    "Not hidden": recipe.epsilon
      ? `What differential privacy allows at ε = ${epsilon}, δ = ${recipe.delta} for each ${unit}${condition}.`
      : "What those sums and the model reveal. This run adds no noise, so a coordinator that cheats could learn about your recordings.",
    "You trust": `${location.host}, whose code this page is.`,
    Work: `${counted(recipe.rounds, "round")} of ${counted(recipe.local_steps, "step")}, on ${membersOf(terms).join(", ")}. It uses the battery, keeps the screen on, and moves about ${recipe.task === "findings" ? 2 : 1} MB a round.`,
  });
}

function offerCard(offer: Invitation, membership?: Membership): Child {
  const isBusy = membership && !["invited", "finished"].includes(membership.stage);
  const obstacle = state.maskingObstacle || (isBusy && "To take it up, first leave the run below.");
  return card(
    h("h2", {}, "An invitation"),
    paragraph(`The coordinator at ${offer.address} invites this phone as ${offer.name}.`),
    obstacle
      ? paragraph(obstacle)
      : note(
          "Connecting uses the invitation up, and fetches the terms and the model. Nothing is trained until you agree.",
        ),
    actions(
      !obstacle && button("Connect", () => connect(offer), "primary"),
      button("Dismiss", dismissOffer),
    ),
  );
}

function pasteCard(): Child {
  if (state.maskingObstacle) return card(paragraph(state.maskingObstacle));
  const open = async () => {
    await openInvitation(pasted.value);
    pasted.value = "";
  };
  return card(
    h("h2", {}, "Join a run"),
    paragraph("Scan a coordinator's QR code with the camera, or paste its link here."),
    h("label", { htmlFor: "link" }, "Invitation link"),
    pasted,
    button("Open invitation", open),
  );
}

function runCards(membership: Membership): Child {
  const { stage, terms, invitation, roundsHelped } = membership;
  const helped = `This phone has helped in ${counted(roundsHelped, "round")}.`;
  const warning =
    "Leave for good? Your recordings and the model stay. Coming back takes a new invitation.";
  const leaving = button("Leave", () => confirm(warning) && leave(membership), "danger");
  const who = note(`${invitation.name}, at ${invitation.address}`);
  if (stage === "finished") return card(h("h2", {}, "The run has ended"), paragraph(helped), who);
  if (!terms) {
    const why = `It will not, as ${membership.objection}.`;
    const again = button("Check again", () => connect(invitation));
    const title = h("h2", {}, "This phone cannot train here");
    return card(title, paragraph(why), who, actions(again, leaving));
  }
  if (stage === "enrolled") {
    const agree = button("Agree and train", () => setStage("training"), "primary");
    const freedom = note(
      "You can pause or leave at any time, but not take back a finished round. Classifying works without this.",
    );
    return card(
      h("h2", {}, "Help to train the model?"),
      who,
      protectionOf(terms, membership),
      termsOf(terms, membership),
      peersOf(membership),
      freedom,
      actions(agree, leaving),
    );
  }
  drawProgress();
  fill(termsFold, h("summary", {}, "What you agreed to"), termsOf(terms, membership));
  const isPaused = stage === "paused";
  return [
    card(
      isPaused
        ? [h("h2", {}, "Paused"), paragraph("Nothing is trained until you resume.")]
        : progress,
      note(helped, !isPaused && " Keep this page open."),
      actions(
        isPaused
          ? button("Resume", () => setStage("training"), "primary")
          : button("Pause", () => setStage("paused")),
        leaving,
      ),
    ),
    membership.strangers.size > 0 && strangersCard(membership),
    card(who, protectionOf(terms, membership), termsFold, peersOf(membership)),
  ];
}

export function trainingScreen(): Child {
  const { offer, membership } = state;
  const joined = membership?.stage === "invited" ? undefined : membership;
  return [
    h("h1", {}, "Training"),
    awakeCaution(),
    offer && offerCard(offer, membership),
    joined && runCards(joined),
    !offer && (!joined || joined.stage === "finished") && pasteCard(),
    storageCaution(),
  ];
}
