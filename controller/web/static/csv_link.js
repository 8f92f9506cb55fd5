// A link that exports CSV, with the choice of the time zone that its times are in.
import { fill, h, remembered } from "./dom.js";
import { live } from "./live.js";

const chosen = remembered("csv_time_zone");

// Gives the function that points `link` at a path of the API, with its query.
export function csvLink(link) {
  const choice = h("select", { class: "csv-zone", "aria-label": "Time zone of the CSV file" });
  link.before(choice);
  return function point(path) {
    const zone = live.site.time_zone;
    fill(choice, h("option", { value: "utc" }, "CSV in UTC"), h("option", { value: "site" }, `CSV in ${zone}`));
    choice.hidden = !zone;
    choice.value = zone && chosen.get() === "site" ? "site" : "utc";
    choice.onchange = () => (chosen.set(choice.value), point(path));
    link.href = `api/v1/${path}&time_zone=${choice.value}`;
  };
}
