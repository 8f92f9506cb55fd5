// Round times on the site's clocks, for an axis that counts Unix seconds and so never folds back when they change.
import { moment } from "./format.js";

const STEPS = [1, 5, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10_800, 21_600, 43_200, ...[1, 2, 4, 7, 14, 30, 90].map((days) => days * 86_400)];

const offset = (time) => Date.parse(`${moment(time).replace(" ", "T")}Z`) / 1000 - Math.floor(time);

export const tickStep = (start, end, most) => STEPS.find((seconds) => (end - start) / seconds < most) ?? STEPS.at(-1);

export function timeTicks(start, end, most) {
  const step = tickStep(start, end, most);
  const ticks = new Set();
  for (let wall = Math.ceil((start + offset(start)) / step) * step; wall - offset(end) <= end; wall += step) {
    ticks.add(wall - offset(wall - offset(start)));
  }
  return [...ticks];
}
