/** Making elements. Text only ever goes in as text, never as markup. */

export type Child = Node | string | false | null | undefined | Child[];

const flatten = (children: Child[]): (Node | string)[] =>
  children.flatMap((child) => (Array.isArray(child) ? flatten(child) : child || []));

export function h<Tag extends keyof HTMLElementTagNameMap>(
  tag: Tag,
  properties: Partial<HTMLElementTagNameMap[Tag]> = {},
  ...children: Child[]
): HTMLElementTagNameMap[Tag] {
  const element = document.createElement(tag);
  element.append(...flatten(children));
  return Object.assign(element, properties);
}

export function svg(tag: string, attributes: Record<string, string>, ...children: Child[]) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...flatten(children));
  return element;
}

/** Replaces an element's content, and gives the focus back to the control that had it. */
export function fill(parent: Element, ...children: Child[]): void {
  const focused = parent.contains(document.activeElement) && document.activeElement?.id;
  parent.replaceChildren(...flatten(children));
  if (focused) document.getElementById(focused)?.focus({ preventScroll: true });
}

export const paragraph = (...children: Child[]) => h("p", {}, ...children);
export const note = (...children: Child[]) => h("p", { className: "note" }, ...children);
export const card = (...children: Child[]) => h("section", { className: "card" }, ...children);
export const caution = (...children: Child[]) =>
  h("section", { className: "card caution" }, ...children);
export const actions = (...children: Child[]) => h("div", { className: "actions" }, ...children);

/** Returns labelled facts. Those with nothing to say are left out. */
export function facts(rows: Record<string, Child>): HTMLElement {
  const given = Object.entries(rows).filter(([, fact]) => fact);
  return h(
    "dl",
    {},
    given.map(([name, fact]) => [h("dt", {}, name), h("dd", {}, fact)]),
  );
}

/** Make it once: it must outlive each drawing of a screen, or a choice made during one is lost. */
export function filePicker(onPick: (files: File[]) => unknown, multiple = false): HTMLInputElement {
  const picker = h("input", { type: "file", multiple, hidden: true });
  picker.onchange = async () => {
    const files = [...(picker.files ?? [])];
    picker.value = "";
    if (files.length) await onPick(files);
  };
  return picker;
}

/** Returns a button that ignores a second tap until its work is done. */
export function button(text: string, work: () => unknown, className = ""): HTMLButtonElement {
  const element = h("button", { type: "button", className, id: text.replaceAll(" ", "-") }, text);
  element.onclick = async () => {
    if (element.ariaBusy) return;
    element.ariaBusy = "true";
    try {
      await work();
    } finally {
      element.ariaBusy = null;
    }
  };
  return element;
}
