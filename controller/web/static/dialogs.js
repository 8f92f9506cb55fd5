// Logging in, and the question that comes before every command.
import { field, fill, h, toast } from "./dom.js";
import { sentence } from "./format.js";
import { askSession, live, poll, request } from "./live.js";

// Resolves to whether `submit` succeeded. A failure keeps the dialog open, with its reason. With no `submit`, it only tells.
function ask(title, content, button, submit) {
  const error = h("p", { class: "error", role: "alert" });
  const confirm = h("button", { class: "primary" }, button);
  const cancel = h("button", { type: "button", onclick: () => dialog.close() }, "Cancel");
  const form = h("form", {}, h("h2", {}, title), content, error, h("div", { class: "buttons" }, submit && cancel, confirm));
  const dialog = h("dialog", { "aria-label": title }, form);
  form.onsubmit = async (event) => {
    event.preventDefault();
    confirm.disabled = cancel.disabled = true;
    try {
      await submit?.();
      dialog.close("done");
    } catch (failure) {
      fill(error, `${sentence(failure.message)}.`.replace("?.", "?"));
      if (!dialog.open) toast(error.textContent);
    }
    confirm.disabled = cancel.disabled = false;
  };
  document.body.append(dialog);
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.onclose = () => {
      dialog.remove();
      resolve(dialog.returnValue === "done");
    };
  });
}

export const inform = (title, content) => ask(title, content, "Close");

export function logIn(why) {
  const name = h("input", { autocomplete: "username", autocapitalize: "none", required: true });
  const password = h("input", { type: "password", autocomplete: "current-password", required: true });
  const hint = live.hasUsers ? why : "There are no users yet. Add one on the service's machine: stillwell users add SITE NAME";
  return ask("Log in", [hint && h("p", {}, hint), field("Name", name), field("Password", password)], "Log in", async () => {
    live.user = (await request("login", { name: name.value, password: password.value })).user;
    poll();
  });
}

export async function logOut() {
  await request("logout", {}).then(askSession).then(poll, (failure) => toast(sentence(failure.message)));
}

export async function asOperator() {
  if (live.user?.role === "operator") return true;
  const why = live.user ? `${live.user.name} may only view. Log in as an operator.` : "Only an operator may do this.";
  return (await logIn(why)) && asOperator();
}

async function send(path, body, done, when = "") {
  let answer;
  try {
    answer = await request(path, body);
  } catch (failure) {
    if (failure.status !== 401) throw failure;
    live.user = null;
    if (!(await asOperator())) throw failure;
    answer = await request(path, body);
  }
  const caveat = live.state?.observing ? "Observing only: the plant is not affected."
    : `It could not be saved: a restart${live.state?.pair ? ", or a takeover by the standby," : ""} would undo it.`;
  toast(answer.saved ? `${done}.${when}` : `${done}.${when} ${caveat}`);
  poll();
  return answer;
}

// `body` may be a function, to read the dialog's own `extra` fields. A `noteLabel` makes the note required.
// Resolves to the service's answer, or to nothing if the command was not given.
export async function command({ title, text, button, path, body, done, when, extra = [], noteLabel }) {
  if (!(await asOperator())) return;
  const note = h("input", { maxlength: 500, required: Boolean(noteLabel) });
  let answer;
  const submit = async () => (answer = await send(path, { ...(typeof body === "function" ? body() : body), note: note.value }, done, when));
  await ask(title, [h("p", {}, text, when), ...extra.flat(), field(noteLabel ?? "Note for the record (optional)", note)], button, submit);
  return answer;
}

// For what moves no water, and so needs no second question.
export async function atOnce(path, body, done) {
  if (await asOperator()) await send(path, body, done).catch((failure) => toast(sentence(failure.message)));
}
