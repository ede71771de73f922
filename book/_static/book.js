// A frame grows with its page, so that the book's own scrolling reaches all of it.
addEventListener("load", () => {
  for (const frame of document.querySelectorAll("article iframe[srcdoc]")) {
    const page = frame.contentDocument.documentElement;
    const fit = () => (frame.style.height = `${page.offsetHeight + frame.offsetHeight - frame.clientHeight + 1}px`);
    // Resizing within the observer's own call would be reported as a loop.
    new ResizeObserver(() => requestAnimationFrame(fit)).observe(page);
  }
});

// Dark mode's pale text cannot be read on paper.
let shownTheme;
addEventListener("beforeprint", () => {
  shownTheme = document.documentElement.dataset.theme;
  document.documentElement.dataset.theme = "light";
});
addEventListener("afterprint", () => (document.documentElement.dataset.theme = shownTheme));

// Run `update` now, and whenever one of the elements changes size.
function watch(elements, update) {
  const observer = new ResizeObserver(() => requestAnimationFrame(update));
  for (const element of elements) observer.observe(element);
}

function addHint(element, text) {
  const hint = Object.assign(document.createElement("p"), { className: "scroll-hint", hidden: true });
  hint.textContent = text;
  element.before(hint);
  return hint;
}

const overflows = (element) => element.scrollWidth > element.clientWidth + 1;

// Hold in view as many columns of labels as leave room for any one of the others.
function holdLabels(table, width) {
  for (const cell of table.querySelectorAll(".held")) cell.classList.remove("held");
  const first = [...(table.tBodies[0]?.rows[0]?.cells ?? [])];
  if (!width || !first.length) return;
  const widest = Math.max(...first.map((cell, column) => (column && cell.matches("td") ? cell.offsetWidth : 0)));
  const room = width - widest;
  const origin = first[0].getBoundingClientRect().left;
  const edge = (cell, side) => cell.getBoundingClientRect()[side] - origin;
  const labels = first.filter((cell, column) => (!column || cell.matches("th")) && edge(cell, "right") <= room);
  const limit = Math.max(0, ...labels.map((cell) => edge(cell, "right"))) + 1;
  const cells = [...table.querySelectorAll("th, td")].filter((cell) => edge(cell, "right") <= limit);
  for (const [cell, left] of cells.map((cell) => [cell, edge(cell, "left")])) {
    cell.style.left = `${left}px`;
    cell.classList.add("held");
  }
}

// Say so above a table that is wider than its box: a phone shows no scroll bar.
addEventListener("DOMContentLoaded", () => {
  for (const table of document.querySelectorAll("article table")) {
    const box =
      table.closest(".clusterssd-report > div, .pst-scrollable-table-container, .cell_output .output") ?? table;
    const hint = addHint(box, "Scroll sideways for the rest of the table \u2192");
    watch([box, ...table.tBodies], () => {
      hint.hidden = ![table, box].some(overflows);
      box.style.setProperty("--in-view", `${box.clientWidth}px`);
      holdLabels(table, hint.hidden ? 0 : box.clientWidth);
    });
  }
});

// MathJax 3 cannot break a line, so a long equation shrinks to fit. Past two thirds, it scrolls.
addEventListener("load", async () => {
  await window.MathJax?.startup?.promise;
  for (const box of document.querySelectorAll("article div.math:has(mjx-math)")) {
    const hint = addHint(box, "Scroll sideways for the rest of the equation \u2192");
    watch([box], () => {
      box.style.fontSize = "";
      const scale = (box.clientWidth - 4) / box.querySelector("mjx-math").offsetWidth;
      if (scale < 1) box.style.fontSize = `${Math.max(scale, 0.65)}em`;
      hint.hidden = !overflows(box.querySelector("mjx-container"));
    });
  }
});

// On a narrow screen, a tap shows a figure at the size that it has on a wide one.
addEventListener("DOMContentLoaded", () => {
  for (const image of document.querySelectorAll("article img:not(a img)")) {
    const box = Object.assign(document.createElement("div"), { className: "figure-box" });
    const button = Object.assign(document.createElement("button"), { type: "button" });
    image.replaceWith(box);
    box.append(image);
    box.before(button);
    const show = (enlarged) => {
      box.classList.toggle("enlarged", enlarged);
      button.textContent = enlarged ? "Scroll sideways, or fit the figure to the page" : "Enlarge the figure";
    };
    button.className = "figure-size";
    button.onclick = image.onclick = () => show(!box.classList.contains("enlarged"));
    show(false);
  }
});

// Sphinx quotes from all of <main>, where this theme also keeps its buttons and a table of contents.
addEventListener("DOMContentLoaded", () => {
  if (typeof Search === "undefined") return;
  Search.htmlToText = (html, anchor) => {
    const page = new DOMParser().parseFromString(html, "text/html");
    for (const part of page.querySelectorAll(".headerlink, script, style, summary")) part.remove();
    for (const math of page.querySelectorAll(".math")) {
      math.textContent = math.textContent.replace(/\\[()[\]]?/g, "");
    }
    const part = page.getElementById(anchor.slice(1)) ?? page.querySelector("article");
    return part.matches("dt") ? `${part.textContent}: ${part.nextElementSibling.textContent}` : part.textContent;
  };
});
