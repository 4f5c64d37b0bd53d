// Shows the result that the controls choose. Every result was worked out before the page was written.

const exact = (value) => value.toLocaleString("en-US", { maximumSignificantDigits: 10 });
const amount = (value) => value?.toLocaleString("en-US", { maximumSignificantDigits: 3 });

function chance(over, paths) {
  if (paths === 1) return over ? "passed" : "not passed";
  const percent = (100 * over) / paths;
  if (percent < 1) return "under 1%";
  return percent > 99 ? "over 99%" : `${percent.toLocaleString("en-US", { maximumFractionDigits: 0, roundingMode: "halfEven" })}%`;
}

function connectExplorer(form, charts) {
  const { capacities, references, places, alternatives } = JSON.parse(form.querySelector("script").textContent);
  const controls = [...form.querySelectorAll("[name=control]")], sliders = [...form.querySelectorAll("[name=capacity]")];
  const positions = () => controls.map((input) => (input.type === "checkbox" ? +input.checked : +input.value));
  const originals = charts.map((chart) => chart.definition);

  // A capacity that was not stated is off while its slider is at zero.
  function limits() {
    return capacities.map(({ limit }, i) => (sliders[i] ? +sliders[i].value || (limit === null ? null : 0) : limit));
  }

  function risk({ peaks, texts }, chosen) {
    if (chosen.every((limit, i) => limit === capacities[i].limit)) return texts.risk;
    const steps = chosen.map((limit, i) => (limit === null ? Infinity : Math.round(limit / capacities[i].step)));
    const over = peaks[0].filter((_, path) => peaks.some((peak, i) => peak[path] > steps[i]));
    return chance(over.length, peaks[0].length);
  }

  function moved(original, index, place, limit) {
    const definition = structuredClone(original), { datasets } = definition;
    const times = datasets.curves.slice(0, alternatives[0].curves[index].length);
    const drawn = [...alternatives.slice(0, references), ...(place < references ? [] : [alternatives[place]])];
    const banded = place < references ? drawn[0] : drawn.at(-1);
    datasets.curves = drawn.flatMap((alternative) =>
      alternative.curves[index].map(([low, median, high], row) => {
        const text = amount(median) + (low === high ? "" : ` (95% interval ${amount(low)} to ${amount(high)})`);
        return { ...times[row], part: alternative.name, banded: +(alternative === banded), low, median, high, text };
      }),
    );
    datasets.capacity = limit == null ? [] : [{ level: limit, label: `Capacity ${exact(limit)}` }];
    const names = drawn.map(({ name }) => name);
    for (const { encoding } of unitsOf(definition)) {
      for (const { scale } of [encoding.color, encoding.strokeDash].filter(Boolean)) {
        scale.domain = [...scale.domain.slice(0, scale.domain.indexOf(names[0])), ...names];
      }
      const domain = encoding.y?.scale?.domain;
      if (domain) domain[1] = Math.max(domain[1], 1.1 * (limit ?? 0));
    }
    return definition;
  }

  function update() {
    const at = positions(), place = places[at.join()], selected = alternatives[place], chosen = limits();
    const texts = { ...selected.texts };
    if (capacities.length) texts.risk = risk(selected, chosen);
    for (let i = 0; i < references && capacities.length; i++) texts[`risk-${i}`] = risk(alternatives[i], chosen);
    chosen.forEach((limit, i) => (texts[`capacity-${i}`] = limit === null ? "not set" : exact(limit)));
    const added = chosen.flatMap((limit, i) => (limit !== null && capacities[i].limit === null ? [i] : []));
    texts["added-capacities"] = added.map((i) => ` or ${exact(chosen[i])} ${capacities[i].label.toLowerCase()}`).join("");
    for (const slot of document.querySelectorAll("[data-slot]")) slot.textContent = texts[slot.dataset.slot];
    controls.forEach((input, i) => {
      if (input.type === "checkbox") {
        input.disabled = !(at.with(i, 1 - at[i]).join() in places);
      } else {
        input.ariaValueText = input.previousElementSibling.textContent = JSON.parse(input.dataset.options)[at[i]];
      }
    });
    charts.forEach((chart, i) => (chart.definition = moved(originals[i], i, place, chosen[i])));
  }

  function show() {
    update();
    for (const chart of charts) if (!chart.figure.hidden) chart.draw();
  }

  form.addEventListener("input", show);
  form.addEventListener("reset", () => setTimeout(show));
  form.addEventListener("submit", (event) => event.preventDefault());
  update();
}
