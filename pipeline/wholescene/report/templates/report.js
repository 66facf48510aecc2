for (const box of document.querySelectorAll(".controls [type=checkbox]")) {
  box.onchange = () => document.querySelectorAll(`[data-layer="${box.value}"]`).forEach((layer) => (layer.hidden = !box.checked));
}
document.getElementById("fade")?.addEventListener("input", (event) => document.documentElement.style.setProperty("--fade", event.target.value));

document.querySelector(".districts select")?.addEventListener("change", ({ target }) => {
  const themes = [...document.querySelectorAll(".theme")];
  const chosen = themes[target.selectedIndex];
  const colours = [...chosen.querySelectorAll(".legend rect")].map((key) => key.getAttribute("fill"));
  for (const theme of themes) theme.setAttribute("display", theme === chosen ? "inline" : "none");
  document.querySelectorAll(".shapes path").forEach((path, index) => path.setAttribute("fill", colours[chosen.dataset.bins[index]]));
});

const PNG_WIDTH = 2000;
const LEGEND_ROW = 56;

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

function drawLegend(context, label, top) {
  let left = 30;
  const write = (text) => {
    context.fillStyle = "#111";
    context.fillText(text, left, top + 42);
    left += context.measureText(text).width + 24;
  };
  write(label.querySelector("bdi").textContent);
  for (const key of label.querySelectorAll(".key")) {
    const ramp = context.createLinearGradient(left, 0, left + 90, 0);
    const colours = (key.dataset.colour ?? "#140c3c #6e196e #cd4146 #fa9b0a #fcffa5").split(" ");
    colours.forEach((colour, index) => ramp.addColorStop(index / Math.max(colours.length - 1, 1), colour));
    context.fillStyle = ramp;
    context.fillRect(left, top + 16, 90, 32);
    left += 102;
    write(key.dataset.name);
  }
}

async function saveAsPng(figure) {
  const stack = figure.querySelector(".stack");
  const labels = [...(figure.closest(".viewer")?.querySelectorAll("label:has(:checked)") ?? [])];
  const height = Math.round((PNG_WIDTH * stack.offsetHeight) / stack.offsetWidth);
  const canvas = Object.assign(document.createElement("canvas"), { width: PNG_WIDTH, height: height + (labels.length && LEGEND_ROW * labels.length + 10) });
  const context = Object.assign(canvas.getContext("2d"), { fillStyle: "#fff", font: "32px system-ui, sans-serif" });
  context.fillRect(0, 0, canvas.width, canvas.height);
  for (const layer of stack.querySelectorAll(":scope > :not([hidden], .marks)")) {
    context.globalAlpha = getComputedStyle(layer).opacity;
    context.drawImage(await pictureOf(layer, PNG_WIDTH, height), 0, 0, PNG_WIDTH, height);
  }
  context.globalAlpha = 1;
  labels.forEach((label, index) => drawLegend(context, label, height + LEGEND_ROW * index));
  const name = (figure.querySelector("select")?.value.split(",")[0] ?? "map").toLowerCase().replace(/\W+/g, "-");
  Object.assign(document.createElement("a"), { href: canvas.toDataURL(), download: `${name}.png` }).click();
}

for (const button of document.querySelectorAll(".save")) button.onclick = () => saveAsPng(button.closest("figure"));
