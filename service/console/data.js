// Data: takes files, and says what comes next once one is imported.

import { announce, byId, h, notice } from "./dom.js";
import { percent } from "./format.js";
import { Upload } from "./upload.js";

let imported = false;
let cards = [];

function add(files) {
  cards = cards.filter((card) => card.element.isConnected);
  for (const file of files) {
    const refused = cards.find((card) => card.awaits(file));
    if (refused) refused.read(file);
    else {
      cards.push(new Upload(file, () => (imported = true)));
      byId("uploads").append(cards.at(-1).element);
    }
  }
}

function nextStep({ events, jobs, model }) {
  if (!events) return notice("", "Now add a file of events, which is what the model learns from.");
  if (jobs.length)
    return notice(
      "warn",
      `Training a model: ${percent(jobs[0].progress)}. `,
      h("a", { href: "#models" }, "Watch it"),
    );
  if (model === null)
    return notice(
      "",
      "There is no model yet. Training starts by itself, or from ",
      h("a", { href: "#models" }, "Models"),
      ".",
    );
  return notice("good", `Model ${model} is live. `, h("a", { href: "#try" }, "Try it"));
}

export function show(status) {
  announce(byId("data-next"), imported && nextStep(status));
}

export const update = show;

byId("files").addEventListener("change", (event) => {
  add(event.target.files);
  event.target.value = "";
});

// A file may be dropped anywhere: a near miss would make the browser leave the console to open it.
const carriesFiles = (event) => event.dataTransfer.types.includes("Files");
addEventListener("dragover", (event) => {
  if (!carriesFiles(event)) return;
  event.preventDefault();
  byId("drop").classList.add("over");
});
addEventListener("dragleave", () => byId("drop").classList.remove("over"));
addEventListener("drop", (event) => {
  if (!carriesFiles(event)) return;
  event.preventDefault();
  byId("drop").classList.remove("over");
  if (byId("views").hidden) return;
  location.hash = "data";
  add(event.dataTransfer.files);
});
