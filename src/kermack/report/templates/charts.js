// Draws a figure at the width of its place, as its tools ask.

const NARROW = 520, PAPER = 700, LETTER = 6.2, OPTIONS = { actions: false, renderer: "svg" };

async function exportChart(definition, name, format) {
  const { view } = await vegaEmbed(document.createElement("div"), definition, OPTIONS);
  const address = await view.toImageURL(format === "png" ? "png" : "svg", format === "png" ? 2 : 1);
  if (format !== "pdf") {
    Object.assign(document.createElement("a"), { href: address, download: `${name}.${format}` }).click();
    return;
  }
  // A browser makes a PDF through its print dialogue, so show it this chart alone.
  const image = Object.assign(new Image(), { src: address });
  await image.decode();
  document.getElementById("print").replaceChildren(image);
  document.body.classList.add("one-chart");
  addEventListener("afterprint", () => document.body.classList.remove("one-chart"), { once: true });
  print();
}

const isPrinting = () => document.body.classList.contains("printing");

function wrapped(text, letters) {
  const lines = [];
  for (const word of text.split(" ")) {
    if (lines.length && lines.at(-1).length + word.length < letters) lines.push(`${lines.pop()} ${word}`);
    else lines.push(word);
  }
  return lines;
}

function fitTo(definition, width) {
  definition.width = width;
  definition.title = wrapped([definition.title].flat().join(" "), width / 7.6);
  const channels = unitsOf(definition).flatMap(({ encoding }) => [encoding.color, encoding.strokeDash]);
  for (const { legend, scale } of channels.filter(Boolean)) {
    if (!legend || !Array.isArray(scale?.domain)) continue;
    const widths = scale.domain.map((label) => Math.min(String(label).length * LETTER, 330) + 42);
    const fits = widths.reduce((a, b) => a + b, 0) < width;
    legend.columns = fits ? 0 : Math.max(1, Math.floor(width / Math.max(...widths)));
    legend.labelLimit = Math.min(330, width - 90);
  }
}

// A large page holds its charts compressed.
async function definitionOf(figure) {
  const { type, textContent } = figure.querySelector("script");
  if (type === "application/json") return JSON.parse(textContent);
  const bytes = Uint8Array.from(atob(textContent), (letter) => letter.charCodeAt(0));
  return new Response(new Response(bytes).body.pipeThrough(new DecompressionStream("gzip"))).json();
}

class Chart {
  constructor(figure, definition) {
    this.figure = figure;
    this.place = figure.querySelector(".chart");
    this.definition = definition;
    this.log = figure.querySelector(".log input");
    this.ends = [...figure.querySelectorAll(".zoom input")];
    this.span = timeSpan(this.definition);
    this.ends[0].value = figure.dataset.opensAt * this.ends[0].max;
    this.log.checked = this.startsLog = isLog(this.definition);
    figure.querySelector(".zoom").hidden = !this.span;
    figure.querySelector(".log").hidden = !(this.span && allowsLog(this.definition));
    figure.querySelector(".tools").addEventListener("input", ({ target }) => {
      const [first, last] = this.ends, least = 4;
      if (target === first) first.value = Math.min(first.value, last.value - least);
      if (target === last) last.value = Math.max(last.value, +first.value + least);
      this.draw();
    });
    for (const button of figure.querySelectorAll(".export button")) {
      button.onclick = () => exportChart(this.shown, figure.dataset.name, button.value);
    }
  }

  get width() {
    const isWide = this.figure.classList.contains("wide");
    if (isWide && isPrinting()) return PAPER;
    // A folded or hidden figure may have no width yet.
    return this.place.clientWidth || (isWide ? PAPER : 300);
  }

  get shown() {
    const definition = structuredClone(this.definition), width = (this.drawnWidth = this.width);
    fitTo(definition, width);
    // The chart is one image to a screen reader; a label on each mark would only slow it.
    definition.config.aria = false;
    if (width < NARROW || isPrinting()) definition.height = Math.min(definition.height, 190);
    if (this.figure.closest("#main-chart")) {
      // Title, legend and axis take about this much, and the tools follow.
      const room = innerHeight - (this.place.getBoundingClientRect().top + scrollY) - 160;
      if (width >= NARROW && !isPrinting()) definition.height = Math.max(210, Math.min(room, 380));
    }
    const rows = definition.usermeta?.rows;
    if (rows) definition.height = Math.max(15 * rows, Math.min(definition.height, 40 * rows));
    if (!this.span) return definition;
    const [start, end] = this.span;
    const window = this.ends.map((input) => start + ((end - start) * input.value) / input.max);
    this.ends.forEach((input, i) => input.setAttribute("aria-valuetext", timeText(definition, window[i])));
    const isZoomed = window[0] > start || window[1] < end;
    if (isZoomed) zoom(definition, window, this.span);
    if (isZoomed || this.log.checked !== this.startsLog) rescale(definition, window, this.log.checked);
    return definition;
  }

  // Requests that come while it draws are met by one more drawing.
  draw() {
    this.isStale = true;
    return (this.drawing ??= this.redraw().finally(() => (this.drawing = null)));
  }

  async redraw() {
    this.figure.setAttribute("aria-busy", "true");
    while (this.isStale) {
      this.isStale = false;
      this.view?.finalize();
      // The page would jump if the place were empty for a moment.
      this.place.style.minHeight = `${this.place.clientHeight}px`;
      const definition = this.shown;
      // On screen, its tab names the chart.
      if (this.figure.matches("body:not(.printing) .tabs ~ figure")) delete definition.title;
      this.view = (await vegaEmbed(this.place, definition, OPTIONS)).view;
      this.place.style.minHeight = "";
    }
    this.figure.removeAttribute("aria-busy");
  }

  refit() {
    if (this.view && Math.abs(this.width - this.drawnWidth) > 8) this.draw();
  }
}
