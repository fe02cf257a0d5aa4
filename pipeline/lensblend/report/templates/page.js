"use strict";

const byId = (id) => document.getElementById(id);

function unpack(text) {
  const bytes = new DataView(Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0)).buffer);
  return Array.from({ length: bytes.byteLength / 4 }, (_, index) => bytes.getFloat32(4 * index, true));
}

// The same colours as Stretch.levels gives the other images.
function colourOf(value, { soft, top, palette }) {
  if (!Number.isFinite(value)) return palette[palette.length - 1];
  const place = Math.max(-1, Math.min(1, Math.asinh(value / soft) / Math.asinh(top / soft)));
  return palette[Math.round(((1 + place) * (palette.length - 2)) / 2)];
}

// The evidence against a source flux, from a curve of [flux, sigmas]. Beyond its last point, it is at least that one's.
function evidenceAt(flux, curve) {
  const next = curve.findIndex(([sample]) => sample >= flux);
  if (next < 1) return { sigmas: curve.at(next)[1], beyond: next < 0 };
  const [[x0, y0], [x1, y1]] = curve.slice(next - 1, next + 1);
  return { sigmas: y0 + ((y1 - y0) * (flux - x0)) / (x1 - x0), beyond: false };
}

// The class and the text of the label beside the slider. It says what the curves under the needle do.
function standingOf(flux, { low, high, firm, ifDark, significant }) {
  if (flux < low || (high !== null && flux > high)) {
    const what = flux < low ? "Leaves a copy of the source" : "Digs a hole";
    const { sigmas, beyond } = evidenceAt(flux, firm);
    return ["against", `${what}: ${beyond ? `over ${Math.floor(sigmas)}` : sigmas.toFixed(1)}σ`];
  }
  const sigmasIfDark = ifDark.length ? evidenceAt(flux, ifDark).sigmas : 0;
  if (sigmasIfDark > significant) return ["untested", `Only if the lens shines: ${sigmasIfDark.toFixed(1)}σ if it is dark`];
  return ["allowed", "Allowed"];
}

function startSlider(scan) {
  const b = unpack(scan.b);
  const unit = unpack(scan.unit);
  const slider = byId("slider");
  const canvas = byId("live");
  const image = new ImageData(canvas.width, canvas.height);
  const show = () => {
    const flux = slider.valueAsNumber;
    b.forEach((value, at) => image.data.set([...colourOf(value + (scan.f_s - flux) * unit[at], scan), 255], 4 * at));
    canvas.getContext("2d").putImageData(image, 0, 0);
    byId("f-s").value = flux.toFixed(scan.digits);
    byId("f-b").value = scan.baseline === null ? "–" : (scan.baseline - flux).toFixed(scan.digits).replace("-", "−");
    const [standing, text] = standingOf(flux, scan);
    Object.assign(byId("standing"), { className: `tension ${standing}`, value: text });
    byId("needle").style.left = `${(100 * flux) / slider.max}%`;
  };
  slider.addEventListener("input", show);
  for (const lane of document.querySelectorAll(".lane")) {
    lane.addEventListener("click", () => {
      slider.value = lane.dataset.flux;
      show();
    });
  }
  show();
}

// Empty cells go last in both directions.
function sortRows(body, column, direction) {
  const collator = new Intl.Collator("en", { numeric: true });
  const keyed = [...body.rows].map((row) => ({ row, text: row.cells[column].textContent.replace(/^–$/, "").replace("−", "-") }));
  const numeric = keyed.every(({ text }) => !Number.isNaN(Number(text)));
  keyed.sort((a, b) => !a.text - !b.text || direction * (numeric ? a.text - b.text : collator.compare(a.text, b.text)));
  body.replaceChildren();
  for (const { row } of keyed) body.append(row);
}

function startSorting(table) {
  const headings = [...table.tHead.rows[0].cells];
  headings.forEach((heading, column) => {
    heading.querySelector("button")?.addEventListener("click", () => {
      const rising = heading.getAttribute("aria-sort") !== "ascending";
      headings.forEach((other) => other.removeAttribute("aria-sort"));
      heading.setAttribute("aria-sort", rising ? "ascending" : "descending");
      sortRows(table.tBodies[0], column, rising ? 1 : -1);
    });
  });
}

if (byId("scan-data")) startSlider(JSON.parse(byId("scan-data").textContent));
startSorting(byId("frame-table"));
