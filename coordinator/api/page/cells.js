// Writes figures and fills tables. Text from the cluster is only ever set as text.

export const element = (id) => document.getElementById(id);
export const count = (value) => Math.round(value).toLocaleString("en");
export const percent = (value) => value === null ? "–" : `${(100 * value).toFixed(2)}%`;
const UNITS = ["B", "kB", "MB", "GB", "TB", "PB", "EB"];

export function size(bytes) {
  const power = Math.floor(Math.log10(Math.max(bytes, 1)) / 3);
  return `${Number((bytes / 1000 ** power).toPrecision(3))} ${UNITS[power]}`;
}

export function fillTable(id, rows) {
  element(id).replaceChildren();
  for (const values of rows) {
    const row = element(id).insertRow();
    for (const value of values) {
      if (value instanceof Node) row.insertCell().append(value);
      else Object.assign(row.insertCell(), { textContent: value, title: value });
    }
  }
}
