// Numbers and other values as people read them. A missing number is a dash.

const formatter = (options) => {
  const format = new Intl.NumberFormat("en", options);
  return (value) => (Number.isFinite(value) ? format.format(value) : "–");
};

export const count = formatter({ maximumFractionDigits: 0 });
export const decimal = formatter({ maximumSignificantDigits: 3 });
export const compact = formatter({ notation: "compact", maximumSignificantDigits: 3 });
export const percent = formatter({ style: "percent", maximumSignificantDigits: 2 });
const rough = formatter({ maximumSignificantDigits: 2 });

export const plural = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;

export const asText = (value) => (typeof value === "string" ? value : JSON.stringify(value));

export function duration(seconds) {
  if (!Number.isFinite(seconds)) return "–";
  if (seconds < 1) return `${rough(seconds * 1000)} ms`;
  return seconds < 120 ? `${rough(seconds)} s` : `${count(seconds / 60)} min`;
}

export function size(bytes) {
  const power = Math.min(Math.floor(Math.log10(bytes || 1) / 3), 3);
  return `${decimal(bytes / 1000 ** power)} ${["bytes", "kB", "MB", "GB"][power]}`;
}

export const moment = (text) =>
  new Date(text).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "short" });
