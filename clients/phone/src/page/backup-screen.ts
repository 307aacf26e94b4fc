/** Saving what the phone keeps to a file, and restoring it. */

import { makeBackup, type Restored, restoreBackup } from "../backup/contents.ts";
import { Locked } from "../backup/file.ts";
import { isInRun } from "../federation/membership.ts";
import { kept } from "../store.ts";
import { actions, button, type Child, card, filePicker, h, note, paragraph } from "./dom.ts";
import { save } from "./exports.ts";
import { checkStorage, hasSomethingToLose, MAY_BE_CLEARED, noteUnsaved } from "./keeping.ts";
import { classifyNew } from "./library.ts";
import { complain, type LastBackup, reload, state, update } from "./state.ts";
import { counted, dayOf, messageOf } from "./words.ts";

const SHORTEST_PASSPHRASE = 10;
const PLACES = {
  restored:
    "To take up your place in the run again, connect under Training. Use only one phone for it.",
  occupied: "Its place in a run was left out, as this phone has another. Leave that first.",
  unsupported: "Its place in a run was left out, as this browser cannot take part.",
};

// These outlive each drawing of the screen, so that they keep what was typed or chosen.
const secret = (id: string, autocomplete: AutoFill) =>
  h("input", { id, type: "password", autocomplete });
const [chosen, repeated] = ["passphrase", "repeated"].map((id) => secret(id, "new-password"));
const given = secret("unlock", "current-password");
const picker = filePicker(([file]) => restore(file, ""));

async function saveBackup(): Promise<void> {
  const passphrase = chosen.value;
  update({ problems: [] });
  if (passphrase && passphrase.length < SHORTEST_PASSPHRASE) {
    return complain(`The passphrase needs ${SHORTEST_PASSPHRASE} characters or more.`);
  }
  if (passphrase !== repeated.value) return complain("The two passphrases differ.");
  const today = new Date().toLocaleDateString("sv"); // Swedish dates are ISO's
  save(`fedecg-${today}.backup`, await makeBackup(passphrase, state.membership));
  chosen.value = repeated.value = "";
  await kept.change<LastBackup>("backup", () => ({ at: Date.now(), isCurrent: true }));
  await reload();
}

function summary({ added, known, place }: Restored): string[] {
  const had = known ? ` The phone already had ${known}${added ? " more" : ""}.` : "";
  return [`Restored ${counted(added, "recording")}.${had}`, ...(place ? [PLACES[place]] : [])];
}

async function restore(file: File, passphrase: string): Promise<void> {
  update({ problems: [], locked: undefined, restoring: ["Restoring."] });
  given.value = "";
  let restoring: string[] = [];
  try {
    const restored = await restoreBackup(file, passphrase, !state.maskingObstacle);
    restoring = summary(restored);
    if (restored.lost) {
      const parts = counted(restored.lost, "part");
      complain(`${file.name}: It is cut short or damaged, and ${parts} could not be restored.`);
    }
    if (restored.added) await noteUnsaved();
    void checkStorage("persist");
  } catch (error) {
    if (error instanceof Locked) update({ locked: file });
    if (passphrase || !(error instanceof Locked)) complain(`${file.name}: ${messageOf(error)}`);
  }
  await reload();
  update({ restoring });
  if (restoring.length) scrollTo(0, 0);
  void classifyNew();
}

function aboutKeys(): string {
  const { membership } = state;
  if (!isInRun(membership)) return "";
  return membership.identity.privateKey.extractable
    ? " Only a locked file also holds your place in the run."
    : " This phone's keys cannot be copied, so rejoining the run would take a new invitation.";
}

function saveCard(): Child {
  const { lastBackup } = state;
  const since = lastBackup?.isCurrent ? "" : ", before the latest changes";
  return card(
    h("h2", {}, "Save"),
    paragraph(
      "One file holds your recordings, their labels and the model. Keep it somewhere safe.",
    ),
    h("label", { htmlFor: chosen.id }, "Passphrase (optional)"),
    chosen,
    h("label", { htmlFor: repeated.id }, "The same again"),
    repeated,
    note("A passphrase locks the file, and cannot be reset if you forget it.", aboutKeys()),
    button("Save backup", saveBackup, "primary"),
    lastBackup && note(`Last saved on ${dayOf(lastBackup.at)}${since}.`),
  );
}

function unlockForm(file: File): Child {
  const form = h(
    "form",
    { className: "card" },
    h("label", { htmlFor: given.id }, `Passphrase of ${file.name}`),
    given,
    actions(
      h("button", { className: "primary" }, "Unlock"),
      button("Cancel", () => update({ locked: undefined })),
    ),
  );
  form.onsubmit = (event) => {
    event.preventDefault();
    return restore(file, given.value);
  };
  return form;
}

function restoreCard(): Child {
  return card(
    h("h2", {}, "Restore"),
    paragraph("A backup is added to what the phone has. Nothing is deleted."),
    button("Choose a backup", () => picker.click()),
  );
}

export function backupScreen(): Child {
  const { isPersistent, locked, restoring } = state;
  const isAtStake = hasSomethingToLose();
  return [
    h("h1", {}, "Backup"),
    picker,
    restoring.length > 0 &&
      h(
        "section",
        { className: "card", role: "status" },
        restoring.map((line) => paragraph(line)),
      ),
    isPersistent
      ? note("The browser has agreed to keep this page's data until you clear it.")
      : isAtStake && [
          note(MAY_BE_CLEARED),
          button("Ask the browser again", () => void checkStorage("persist")),
        ],
    isAtStake && saveCard(),
    locked ? unlockForm(locked) : restoreCard(),
  ];
}
