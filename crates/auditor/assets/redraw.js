// Brings the page up to date by changing only what differs. So whatever stays keeps its focus, its
// selection and the click that has begun on it.

/** @param {Node} node */
const keyOf = (node) => `${node.nodeName} ${node instanceof HTMLElement ? (node.dataset.key ?? "") : ""}`;

/** @param {Node} old @param {Node} fresh */
function update(old, fresh) {
  if (!(old instanceof HTMLElement && fresh instanceof HTMLElement)) {
    if (old.nodeValue !== fresh.nodeValue) old.nodeValue = fresh.nodeValue;
    return;
  }
  for (const name of new Set([...old.getAttributeNames(), ...fresh.getAttributeNames()])) {
    const value = fresh.getAttribute(name);
    // The reader opens and closes lists.
    if (name === "open" || value === old.getAttribute(name)) continue;
    // The page's policy forbids setting a style as an attribute.
    if (name === "style") old.style.cssText = fresh.style.cssText;
    else if (value === null) old.removeAttribute(name);
    else old.setAttribute(name, value);
  }
  redraw(old, [...fresh.childNodes]);
}

/** @param {HTMLElement} parent @param {Node[]} children */
export function redraw(parent, children) {
  /** @type {Map<string, ChildNode[]>} */
  const spare = new Map();
  for (const old of parent.childNodes) {
    const like = spare.get(keyOf(old));
    if (like) like.push(old);
    else spare.set(keyOf(old), [old]);
  }
  const kept = children.map((fresh) => {
    const old = spare.get(keyOf(fresh))?.shift();
    if (old) update(old, fresh);
    return old ?? fresh;
  });
  for (const old of [...spare.values()].flat()) old.remove();
  // A node that is moved loses its focus and its selection, so the others move around such a one.
  const marks = [document.activeElement, document.getSelection()?.anchorNode ?? null];
  const fixed = kept.findIndex((node) => marks.some((mark) => node.contains(mark)));
  kept.forEach((node, place) => {
    while (place === fixed && parent.childNodes[place] !== node) parent.append(parent.childNodes[place]);
    if (parent.childNodes[place] !== node) parent.insertBefore(node, parent.childNodes[place] ?? null);
  });
}
