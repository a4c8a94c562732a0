// What the page hands back: the selected rows as CSV, and the answers to the model's questions.

function download(name, type, text) {
  const href = URL.createObjectURL(new Blob([text], { type }));
  element("a", "", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60000);
}

// A spreadsheet would run a text that begins like a formula, unless an apostrophe comes first.
function textCell(text) {
  const guarded = /^[\t\r\n]|^[\s\p{C}]*[=+\-@＝＋－＠]/u.test(text) ? `'${text}` : text;
  return `"${guarded.replaceAll('"', '""')}"`;
}

function downloadRows() {
  const { clusterOf } = levels[view.level];
  const header = ["row", "cluster", "name", ...(data.texts ? ["text"] : []), ...data.fields.map((field) => field.name)];
  const lines = view.selected.toSorted((a, b) => data.positions[a] - data.positions[b]).map((row) => [
    data.positions[row],
    clusterOf[row].id,
    textCell(clusterOf[row].label),
    ...(data.texts ? [textCell(data.texts[row])] : []),
    ...data.fields.map((field) => (field.numeric && Number.isFinite(Number(valueOf(field, row))) ? valueOf(field, row) : textCell(valueOf(field, row)))),
  ]);
  // The byte order mark tells spreadsheets that this is UTF-8.
  download("rows.csv", "text/csv", `\ufeff${[header.map(textCell), ...lines].map((cells) => cells.join(",")).join("\r\n")}\r\n`);
}

function drawQuestions() {
  const { pairs, texts } = data.questions;
  const replies = pairs.map(() => null);
  const answers = () => ({ pairs: pairs.filter((_, k) => replies[k] !== null), same: replies.filter((reply) => reply !== null) });
  function showAnswers() {
    const { pairs, same } = answers();
    const words = same.map((reply) => (reply ? "True" : "False"));
    byId("answers").value = `model.answer(${JSON.stringify(pairs)}, [${words.join(", ")}])`;
    byId("download-answers").disabled = !same.length;
  }
  byId("questions-panel").hidden = !pairs.length;
  byId("questions").replaceChildren(...pairs.map((_, k) => {
    const buttons = element("div", "");
    for (const [word, reply] of [["Same", true], ["Different", false], ["Skip", null]]) {
      buttons.append(element("button", word, {
        ariaPressed: "false",
        onclick: ({ target }) => {
          replies[k] = reply;
          for (const button of buttons.children) button.ariaPressed = String(button === target);
          showAnswers();
        },
      }));
    }
    const item = element("li", "");
    item.append(...texts.slice(2 * k, 2 * k + 2).map((text) => element("span", text, { dir: "auto" })), buttons);
    return item;
  }));
  byId("download-answers").onclick = () => download("answers.json", "application/json", JSON.stringify(answers()));
  showAnswers();
}
