/** A tap is lost if its button is replaced between the press and the release. */

const LONGEST_TAP_MS = 1000; // a menu that opens on the press may keep the release to itself

/** Returns a function that draws at once, or when the finger that is on the screen has left it. */
export function betweenTaps(draw: () => void, signal: AbortSignal): () => void {
  let [isPressed, isDue, timer] = [false, false, 0];
  const request = () => {
    isDue = isPressed;
    if (!isPressed && !signal.aborted) draw();
  };
  const release = () => {
    clearTimeout(timer);
    isPressed = false;
    setTimeout(() => isDue && request()); // after the click
  };
  const press = () => {
    clearTimeout(timer);
    isPressed = true;
    timer = window.setTimeout(release, LONGEST_TAP_MS);
  };
  addEventListener("pointerdown", press, { signal });
  for (const type of ["pointerup", "pointercancel"]) addEventListener(type, release, { signal });
  return request;
}
