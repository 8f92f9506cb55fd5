// Builds elements. Text only ever goes in as text nodes, so no name or note can become markup.

export const $ = (id) => document.getElementById(id);

function build(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element[name] = value;
    else if (value != null && value !== false) element.setAttribute(name, value === true ? "" : value);
  }
  element.append(...children.flat().filter((child) => child != null && child !== false && child !== ""));
  return element;
}

export const h = (tag, attributes = {}, ...children) => build(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  build(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// Leaves alone what has not changed, so that a click or the focus survives each refresh.
export function fill(element, ...children) {
  const fresh = [...h("div", {}, ...children).childNodes];
  const old = [...element.childNodes];
  if (fresh.length !== old.length) return element.replaceChildren(...fresh);
  fresh.forEach((node, n) => node.isEqualNode(old[n]) || old[n].replaceWith(node));
}

export const field = (label, input) => h("label", { class: "field" }, h("span", { class: "soft" }, label), input);

export const checkbox = (label, attributes) =>
  h("label", { class: "check" }, h("input", { type: "checkbox", ...attributes }), label);

export const caution = (...text) => h("p", { class: "caution" }, ...text);

// Checked here, as a browser's own number field may read "1,5" as 15.
export function numberInput() {
  const input = h("input", { inputmode: "decimal", autocomplete: "off", required: true });
  input.oninput = () => {
    const clear = /^[-+]?(\d+[.,]?\d*|[.,]\d+)$/.test(input.value.trim()) && !/^[-+]?[1-9]\d{0,2},\d{3}$/.test(input.value.trim());
    input.setCustomValidity(clear ? "" : "Type a plain number such as 12.5, with no unit and no thousands separator.");
  };
  return input;
}

export const typedIn = (input) => Number(input.value.replace(",", "."));

// A choice that this browser keeps. One that forbids storage keeps it until the page is left.
export function remembered(key) {
  let own = null;
  const attempt = (use) => {
    try {
      return use(localStorage);
    } catch {
      return own;
    }
  };
  return { get: () => attempt((kept) => kept.getItem(key)), set: (value) => ((own = value), attempt((kept) => kept.setItem(key, value))) };
}

let toastTimer;

export function toast(message) {
  fill($("toast"), message);
  $("toast").hidden = false;
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => ($("toast").hidden = true), 2500 + 50 * message.length);
}
