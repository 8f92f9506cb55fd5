// Hanging and removing tags.
import { asOperator, command, inform } from "./dialogs.js";
import { caution, h } from "./dom.js";
import { minute, tagOutLine, tagOuts } from "./format.js";
import { live, warningsFor } from "./live.js";

const NO_ISOLATION = "A tag is no substitute for isolating the pump. Switch it off and lock it on site before anyone works on it.";

export const danger = (...text) => h("p", { class: "caution danger" }, ...text);

// Where a tag that hangs does not reach.
export function tagNote(link, now) {
  return link.has_fallback && tagOuts(now).length > 0 &&
    danger(`The tag does not bind device ${link.device}. If the service stops or loses touch with it, its fallback can start what is tagged out.`);
}

export async function tagOut(link, pump) {
  const called = pump == null ? link : `pump ${pump} of ${link}`;
  const body = pump == null ? { link } : { link, pump };
  const warnings = await warningsFor("tag-out", body);
  const answer = await command({
    title: `Tag out ${called}?`, button: "Tag out", done: `Tagged out ${called}`, path: "tag-out", body, noteLabel: "Why (shown on the tag)",
    text: "It is told to stop at once, and Stillwell does not start it until every tag on it is removed.",
    extra: [caution(NO_ISOLATION), warnings.map((words) => (/fallback|cannot be stopped/.test(words) ? danger(words) : caution(words)))],
  });
  // A message that fades is not enough for this.
  if (answer && !answer.saved) await inform("The tag is not saved", [danger(answer.warnings[0]), h("p", {}, NO_ISOLATION)]);
}

async function removeTag(tag, onPump) {
  if (!(await asOperator())) return;
  const theirs = live.user.name !== tag.user;
  return command({
    title: `Remove the tag on ${tag.subject}?`, button: "Remove tag", done: "The tag is removed", path: "remove-tag", body: { id: tag.id },
    text: `Nothing starts. ${onPump ? "The pump is kept off until you return it to service." : "The link stays off until you set its mode."}`,
    extra: [tagOutLine(tag), theirs && danger(`This is the tag of ${tag.user}. Remove it only if you know that nobody is working there.`)],
    noteLabel: theirs ? "Why you may remove it" : undefined,
  });
}

// The id makes two tags that read alike different nodes, each with its own button.
export const tagLines = (tags, onPump) =>
  tags.map((tag) => h("div", { class: "hanging", "data-id": tag.id }, tagOutLine(tag),
    h("button", { type: "button", "aria-label": `Remove the tag of ${tag.user}`, onclick: (event) => (event.target.closest("dialog")?.close(), removeTag(tag, onPump)) }, "Remove")));

export function showStrayTags() {
  const lines = live.state.stray_tags.map((tag) => [h("b", {}, tag.subject), tagLines([tag], tag.subject.includes("/"))]);
  return inform("Tags on equipment that is not in the site", [h("p", {}, "Each hangs on its equipment again when that returns, and on any that is new."), ...lines.flat(2)]);
}

// Who set the link's mode, unless one of its tags says that already.
export const setBy = (now) => !now.tags.some((tag) => tag.since === now.set_by?.since) && now.set_by;

export const signature = (by, deed) => [`${deed} by ${by.user}, ${minute(by.since)}`, by.note && [": ", h("q", {}, by.note)]].flat();
