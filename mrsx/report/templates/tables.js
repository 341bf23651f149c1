"use strict";
for (const heading of document.querySelectorAll(".sortable thead th")) {
  let direction = -1;
  heading.onclick = () => {
    const body = heading.closest("table").tBodies[0], text = (row) => row.cells[heading.cellIndex].textContent;
    const order = (a, b) => text(a) - text(b) || text(a).localeCompare(text(b), "en", { numeric: true });
    direction = -direction;
    body.append(...[...body.rows].sort((a, b) => direction * order(a, b)));
  };
}
