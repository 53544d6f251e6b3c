// A plotly figure with its switches. A trace is shown if every switch in its `meta` is on.
"use strict";

class Chart {
  static CONFIG = {
    // Named one by one, as plotly's own set has a button that uploads the chart.
    modeBarButtons: [["zoom2d", "pan2d", "resetScale2d"]],
    displaylogo: false,
    doubleClick: "reset",
    responsive: true,
    showTips: false,
    typesetMath: false,
  };

  static async open(place, data) {
    const chart = new Chart(place, data);
    await chart.draw();
    return chart;
  }

  constructor(place, { figure, switches }) {
    const toggles = switches.map((each) => toggle(each.text, each.style));
    Object.assign(this, { place, figure, plot: make("div", { className: "plot" }), inputs: toggles.map(([input]) => input) });
    this.plot.style.height = `${figure.layout.height}px`;
    const set = (checked) => this.inputs.forEach((input, n) => (input.checked = checked || (switches[n].isKept && input.checked)));
    const all = (text, checked) => make("button", { onclick: () => (set(checked), this.draw()) }, text);
    place.append(this.plot, make("div", { className: "switches" }, make("span", {}, all("All", true), " ", all("None", false)), ...toggles.map(([, label]) => label)));
    place.addEventListener("input", () => this.draw());
  }

  async draw() {
    this.place.ariaBusy = "true";
    const traces = structuredClone(this.figure.data); // plotly writes into what it is given
    for (const trace of traces) trace.visible = trace.meta.every((n) => this.inputs[n].checked);
    await Plotly.react(this.plot, traces, { ...(this.plot.layout ?? this.figure.layout) }, Chart.CONFIG); // a zoom stays
    this.place.ariaBusy = "false";
  }
}

// If one cannot be opened, its still picture returns.
async function openLive(place) {
  const data = JSON.parse(place.querySelector("script").textContent);
  place.parentElement.classList.add("running");
  try {
    const opened = await { chart: Chart, planes: Planes, leaves: Leaves }[place.dataset.kind].open(place, data);
    place.ariaBusy = "false";
    return opened;
  } catch (error) {
    place.parentElement.classList.remove("running");
    throw error;
  }
}

const opened = Promise.all([...document.querySelectorAll(".live[data-kind]")].map(openLive));
