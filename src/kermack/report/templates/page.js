// Connects the parts of the page: charts, tabs, controls, sorting and printing.

function connectSorting(table) {
  const headings = [...table.tHead.rows[0].cells], body = table.tBodies[0];
  const keyOf = ({ dataset, textContent }) => {
    const number = dataset.order ?? textContent.match(/^[-+]?\d[\d,]*(\.\d+)?(e[-+]?\d+)?(?![-\d])/)?.[0];
    return number === undefined ? textContent : Number(number.replaceAll(",", ""));
  };
  headings.forEach((heading, column) => {
    heading.firstChild.onclick = () => {
      const first = column ? "descending" : "ascending", second = column ? "ascending" : "descending";
      const order = heading.getAttribute("aria-sort") === first ? second : first;
      const sign = order === "ascending" ? 1 : -1;
      const keyed = [...body.rows].map((row) => [column ? keyOf(row.cells[column]) : row.cells[0].textContent, row]);
      // In either direction, numbers come before words, and empty cells come last.
      const kind = (key) => (typeof key === "number" ? 0 : key ? 1 : 2);
      const compare = (a, b) => (kind(a) ? a.localeCompare(b, "en", { numeric: true }) : a - b);
      keyed.sort(([a], [b]) => kind(a) - kind(b) || sign * compare(a, b));
      body.append(...keyed.map(([, row]) => row));
      for (const other of headings) other.removeAttribute("aria-sort");
      heading.setAttribute("aria-sort", order);
    };
  });
}

function connectPrinting(charts) {
  let folded = [];
  addEventListener("beforeprint", () => {
    if (document.body.classList.contains("one-chart")) return;
    folded = [...document.querySelectorAll("details:not([open])")];
    for (const part of folded) part.open = true;
    document.body.classList.add("printing");
    for (const chart of charts) chart.view ? chart.refit() : chart.draw();
  });
  addEventListener("afterprint", () => {
    for (const part of folded.splice(0)) part.open = false;
    document.body.classList.remove("printing");
    for (const chart of charts) chart.refit();
  });
}

async function start() {
  const figures = [...document.querySelectorAll("figure")];
  const charts = await Promise.all(figures.map(async (figure) => new Chart(figure, await definitionOf(figure))));
  const main = charts.filter(({ figure }) => figure.closest("#main-chart"));
  const form = document.getElementById("explorer");
  if (form) connectExplorer(form, main);
  document.querySelectorAll(".tabs input").forEach((tab, chosen) => {
    tab.onchange = () => {
      main.forEach(({ figure }, i) => (figure.hidden = i !== chosen));
      main[chosen].draw();
    };
  });
  document.querySelectorAll("table.sortable").forEach(connectSorting);
  connectPrinting(charts);
  for (const chart of charts) {
    await chart.draw().catch(reportError);
    new ResizeObserver(() => requestAnimationFrame(() => chart.place.clientWidth && chart.refit())).observe(chart.figure);
    // Lets the first screen show, and answer, while the rest is drawn.
    await new Promise((resolve) => setTimeout(resolve));
  }
  document.body.dataset.drawn = "true";
}

start();
