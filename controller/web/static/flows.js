// The flows that a link can give, and the field in which an operator chooses one.
import { field, fill, h, numberInput, typedIn } from "./dom.js";
import { count, exact, inUnits, unit } from "./format.js";

const FIT = ["running", "starting", "resting"];

// Pumps that are out for now may return while the flow stands, so their stages are marked but still offered.
const pumpsFit = (link, now) => (now.pumps.length ? now.pumps.filter((pump) => FIT.includes(pump.state)).length : link.stages.length);

function ranges(link) {
  const joined = link.stages.length ? [] : [{ least: link.min_flow, most: link.max_flow }];
  for (const { least, most } of link.stages) {
    if (joined.length && least <= joined.at(-1).most) joined.at(-1).most = most;
    else joined.push({ least, most });
  }
  const spans = joined.map(({ least, most }) => `${inUnits("flow", least, 4)} to ${inUnits("flow", most, 4)}`);
  return `${link.stages.length ? "0, or " : ""}${spans.join(", or ")} ${unit("flow").symbol}`;
}

// `chosen` gives the flow in SI units. `show` follows the link's state without disturbing the choice.
export function flowField(label, link) {
  if (!link.stages.length || link.stages.some(({ least, most }) => least < most)) {
    const [input, short] = [numberInput(), h("span")];
    const show = (now) => {
      const fit = pumpsFit(link, now);
      fill(short, fit > 0 && fit < link.stages.length && `; only ${exact("flow", link.stages[fit - 1].most, 4)} with the pumps in service`);
    };
    return { element: field([`${label} (${ranges(link)}`, short, ")"], input), chosen: () => typedIn(input) * unit("flow").size, show };
  }
  const stages = link.stages.map(({ most }) => h("option", { value: most }));
  const select = h("select", { required: true }, h("option", { value: "" }, "Choose"), h("option", { value: 0 }, exact("flow", 0)), stages);
  const show = (now) =>
    stages.forEach((option, n) =>
      fill(option, `${exact("flow", link.stages[n].most, 4)}, ${count(n + 1, "pump")}${n < pumpsFit(link, now) ? "" : " (not available now)"}`));
  return { element: field(label, select), chosen: () => Number(select.value), show };
}
