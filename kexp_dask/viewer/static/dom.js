// Building elements, and bringing the page into line with them. Text only ever becomes text nodes.

const SVG = new Set(["svg", "path", "text", "circle", "title"]);
const LIVE = new Set(["value", "selected"]);

/** `h("p.quiet", { title }, ...children)`. Whatever is null, undefined or false is left out. */
export function h(selector, properties, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = SVG.has(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  element.classList.add(...classes);
  element.assigned = {};
  for (const [name, value] of Object.entries(properties ?? {})) {
    if (name.startsWith("on") || LIVE.has(name)) element.assigned[name] = value;
    else if (name.startsWith("--")) element.style.setProperty(name, value);
    else if (name.startsWith("aria-") && value === false) element.setAttribute(name, "false");
    else if (isThere(value)) element.setAttribute(name, value);
  }
  element.append(...present(children));
  return Object.assign(element, element.assigned);
}

/** Give `parent` these children, but keep the elements it has, with their focus and typed text. */
export function fill(parent, ...children) {
  const wanted = present(children).map((each) => each instanceof Node ? each : new Text(each));
  const keys = new Set(wanted.map(keyOf));
  for (const old of [...parent.childNodes]) if (!keys.has(keyOf(old))) old.remove();
  wanted.forEach((node, position) => {
    const old = parent.childNodes[position];
    if (old && keyOf(old) === keyOf(node)) match(old, node);
    else parent.insertBefore(node, old ?? null);
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

export const byId = (id) => document.getElementById(id);

const isThere = (value) => value !== null && value !== undefined && value !== false;
const present = (children) => children.flat(Infinity).filter(isThere);
const keyOf = (node) => `${node.nodeName} ${node.id ?? ""} ${node.classList?.[0] ?? ""}`;

function match(old, node) {
  if (old instanceof Text) {
    if (old.data !== node.data) old.data = node.data;
    return;
  }
  for (const { name } of [...old.attributes]) {
    const isUsers = name === "open" && old.nodeName === "DETAILS";
    if (!node.hasAttribute(name) && !isUsers) old.removeAttribute(name);
  }
  for (const { name, value } of node.attributes) {
    if (old.getAttribute(name) === value) continue;
    if (name === "style") old.style.cssText = value;
    else old.setAttribute(name, value);
  }
  fill(old, ...node.childNodes);
  for (const name of Object.keys({ ...old.assigned, ...node.assigned })) {
    // A value that was given before must not undo what has been typed since.
    if (old.assigned[name] !== node.assigned[name]) old[name] = node.assigned[name] ?? null;
  }
  old.assigned = node.assigned;
}
