for (const box of document.querySelectorAll(".controls [type=checkbox]")) {
  box.onchange = () => document.querySelectorAll(`[data-layer="${box.value}"]`).forEach((layer) => (layer.hidden = !box.checked));
}
document.getElementById("fade")?.addEventListener("input", (event) => document.documentElement.style.setProperty("--fade", event.target.value));

document.querySelector(".districts select")?.addEventListener("change", ({ target }) => {
  const themes = [...document.querySelectorAll(".theme")];
  const chosen = themes[target.selectedIndex];
  const colours = [...chosen.querySelectorAll(".key")].map((key) => key.dataset.colour);
  for (const theme of themes) theme.hidden = theme !== chosen;
  document.querySelectorAll(".figures").forEach((each, index) => each.setAttribute("display", themes[index] === chosen ? "inline" : "none"));
  document.querySelectorAll(".shapes path").forEach((path, index) => path.setAttribute("fill", colours[chosen.dataset.bins[index]]));
  for (const cell of document.querySelectorAll("[data-column]")) cell.hidden = cell.dataset.column !== chosen.dataset.leading;
});

const PNG_WIDTH = 2000;
const [LEGEND_ROW, KEY_WIDTH] = [56, 70];
const FONT = "32px system-ui, sans-serif";
const RAMP = "#140c3c #6e196e #cd4146 #fa9b0a #fcffa5";

async function pictureOf(layer, width, height) {
  if (layer.tagName === "IMG") return layer;
  const drawing = layer.cloneNode(true);
  drawing.setAttribute("width", width);
  drawing.setAttribute("height", height);
  const picture = new Image();
  picture.src = `data:image/svg+xml,${encodeURIComponent(new XMLSerializer().serializeToString(drawing))}`;
  await picture.decode();
  return picture;
}

/** Return the lines of a legend, each a list of [left, colours, text]. A title has no colours. */
function legendLines(context, title, keys) {
  const lines = [[]];
  let left = 30;
  for (const [colours, text] of [[null, title], ...[...keys].map(({ dataset }) => [dataset.colour ?? RAMP, dataset.name])]) {
    const width = (colours ? KEY_WIDTH + 12 : 0) + context.measureText(text).width + 24;
    if (left + width > PNG_WIDTH && lines.at(-1).length) {
      lines.push([]);
      left = 30;
    }
    lines.at(-1).push([left, colours, text]);
    left += width;
  }
  return lines;
}

function drawLine(context, line, top) {
  for (const [left, colours, text] of line) {
    if (colours) {
      context.fillStyle = context.createLinearGradient(left, 0, left + KEY_WIDTH, 0);
      colours.split(" ").forEach((colour, index, all) => context.fillStyle.addColorStop(index / Math.max(all.length - 1, 1), colour));
      context.fillRect(left, top + 16, KEY_WIDTH, 32);
    }
    context.fillStyle = "#111";
    context.fillText(text, left + (colours ? KEY_WIDTH + 12 : 0), top + 42);
  }
}

async function saveAsPng(figure) {
  const stack = figure.querySelector(".stack");
  const legends = [...figure.querySelectorAll(".theme:not([hidden])"), ...(figure.closest(".viewer")?.querySelectorAll("label:has(:checked)") ?? [])];
  const titles = legends.map((legend) => legend.querySelector("h3, bdi").textContent);
  const date = figure.dataset.date ?? document.querySelector("[data-date].whole")?.dataset.date ?? "";
  const canvas = document.createElement("canvas");
  const context = Object.assign(canvas.getContext("2d"), { font: FONT });
  const lines = legends.flatMap((legend, index) => legendLines(context, titles[index], legend.querySelectorAll(".key")));
  if (date && !titles[0]?.includes(date)) lines.push([[30, null, date]]);
  const height = Math.round((PNG_WIDTH * stack.offsetHeight) / stack.offsetWidth);
  Object.assign(canvas, { width: PNG_WIDTH, height: height + (lines.length && LEGEND_ROW * lines.length + 10) });
  Object.assign(context, { fillStyle: "#fff", font: FONT }).fillRect(0, 0, canvas.width, canvas.height);
  for (const layer of stack.querySelectorAll(":scope > :not([hidden], .marks)")) {
    context.globalAlpha = getComputedStyle(layer).opacity;
    context.drawImage(await pictureOf(layer, PNG_WIDTH, height), 0, 0, PNG_WIDTH, height);
  }
  context.globalAlpha = 1;
  lines.forEach((line, index) => drawLine(context, line, height + LEGEND_ROW * index));
  const words = [(titles[0] ?? "map").replace(/, (% of the mapped ground|in percentage points|mean)/, ""), titles[0]?.includes(date) ? "" : date];
  const name = words.join(" ").toLowerCase().match(/[\p{L}\p{N}]+/gu).join("-");
  Object.assign(document.createElement("a"), { href: canvas.toDataURL(), download: `${name}.png` }).click();
}

for (const button of document.querySelectorAll(".save")) button.onclick = () => saveAsPng(button.closest("figure"));
