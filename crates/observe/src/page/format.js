// @ts-check
// Figures as text, and text as elements. Strings enter the page only through `element`, as text nodes.

/**
 * @param {string} tag
 * @param {string} classes
 * @param {...(Node | string)} children
 * @returns {HTMLElement}
 */
export function element(tag, classes, ...children) {
  const node = document.createElement(tag);
  if (classes) node.className = classes;
  node.append(...children);
  return node;
}

/** Sets what a message has in backquotes as code. @type {(message: string) => (Node | string)[]} */
export const prose = (message) =>
  message.split(/`([^`]*)`/).map((part, index) => (index % 2 ? element("code", "", part) : part));

/** @type {(value: number, step: number, units: string[]) => string} */
function scaled(value, step, units) {
  let unit = 0;
  for (; value >= step && unit < units.length - 1; unit++) value /= step;
  return Number(value.toFixed(value >= 100 ? 0 : value >= 10 ? 1 : 2)) + units[unit];
}

/** @type {(count: number) => string} */
export const bytes = (count) => scaled(count, 1024, [" B", " KiB", " MiB", " GiB", " TiB", " PiB"]);

/** @type {(perSecond: number) => string} */
export const byteRate = (perSecond) => `${bytes(perSecond)}/s`;

/** @type {(perSecond: number) => string} */
export const rate = (perSecond) => `${scaled(perSecond, 1000, ["", "k", "M"])}/s`;

/** @type {(us: number) => string} */
export const latency = (us) => scaled(us, 1000, [" µs", " ms", " s"]);

/** Rounds down, so that unfinished work never reads 100%. @type {(fraction: number) => string} */
export const percent = (fraction) => `${Math.floor(fraction * 100)}%`;

/** @type {(count: number, noun: string) => string} */
export const counted = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;

/** @type {(seconds: number) => string} */
export function period(seconds) {
  const [minutes, hours, days] = [60, 3600, 86400].map((unit) => Math.floor(seconds / unit));
  if (days) return `${days} d ${hours % 24} h`;
  if (hours) return `${hours} h ${minutes % 60} min`;
  return minutes ? `${minutes} min` : `${Math.floor(seconds)} s`;
}

/**
 * @param {number} whole
 * @param {...[string, number]} parts each with its colour class
 * @returns {HTMLElement}
 */
export function bar(whole, ...parts) {
  return element("div", "bar", ...parts.map(([tone, part]) => {
    const piece = element("div", tone);
    piece.style.width = `${whole ? (100 * part) / whole : 0}%`;
    return piece;
  }));
}

/** @type {(tone: string, name: string, value: string) => HTMLElement} */
export const key = (tone, name, value) =>
  element("span", `key ${tone}`, element("span", "quiet", `${name} `), element("b", "", value));
