// Runs before Neuroglancer's client, which keeps its whole view in the address if the address has one.
"use strict";
(() => {
  const settings = JSON.parse(document.getElementById("fbdist").textContent);
  const data = new URL("data", location.href).href;
  const fresh = settings.state;
  const OURS = /^(precomputed:\/\/)?(DATA|.*\/v\/[^/]+\/data)\//;

  // The client would listen to a Python process for changes of its view.
  window.EventSource = class {
    constructor() {
      queueMicrotask(() => this.onopen?.());
    }
    close() {}
  };

  // On a slow machine the client writes its address while layers are half restored, which drops some.
  Object.defineProperty(window, "viewer", {
    configurable: true,
    set(value) {
      Object.defineProperty(window, "viewer", { value });
      const layers = value.layerSpecification;
      const restore = layers.restoreState.bind(layers);
      layers.restoreState = (wanted) => {
        layers.toJSON = () => wanted;
        try {
          restore(wanted);
        } finally {
          delete layers.toJSON;
        }
      };
    },
  });

  function saved() {
    try {
      const state = JSON.parse(decodeURIComponent(location.hash.slice(2)));
      return Array.isArray(state.layers) ? state : null;
    } catch {
      return null;
    }
  }

  // A saved view may come from another host or port, or from before the result was run again.
  function adapted(state) {
    const current = new Map(fresh.layers.map((layer) => [layer.name, layer]));
    if (new URLSearchParams(location.search).get("result") !== settings.stamp) {
      const kept = new Map(state.layers.map((layer) => [layer.name, layer]));
      const others = state.layers.filter((layer) => !OURS.test(layer.source?.url ?? ""));
      const ours = fresh.layers.map((layer) => ({ ...(kept.get(layer.name) ?? layer), source: layer.source }));
      state.layers = [...ours, ...others.filter((layer) => !current.has(layer.name))];
    }
    for (const { source } of state.layers) {
      if (source?.url) source.url = source.url.replace(OURS, (_, scheme) => `${scheme ?? ""}${data}/`);
    }
    return state;
  }

  const state = encodeURIComponent(JSON.stringify(adapted(saved() ?? fresh)));
  history.replaceState(null, "", `?result=${settings.stamp}#!${state}`);

  function element(tag, style, ...children) {
    const made = document.createElement(tag);
    made.style.cssText = style;
    made.append(...children);
    return made;
  }

  function entry(key, range) {
    const rgb = (colour) => `rgb(${colour})`;
    const number = (value) => `${Number(value.toPrecision(4)).toLocaleString("en", { maximumSignificantDigits: 4 })}${key.unit}`;
    if (key.swatch) return element("div", "", element("span", `color:${rgb(key.swatch)}`, "■ "), key.title);
    if (key.axes) {
      const axes = key.axes.map((axis, n) => element("span", `color:${["#f55", "#5f5", "#79f"][n]}`, ` ■ ${axis}`));
      return element("div", "", key.title, ...axes);
    }
    const bar = element("div", `height:9px;background:linear-gradient(to right,${key.colours.map(rgb)})`);
    const ends = (range ?? key.range).map((value) => element("span", "", number(Number(value))));
    return element("div", "", key.title, bar, element("div", "display:flex;justify-content:space-between", ...ends));
  }

  addEventListener("load", () => {
    const keys = element("div", "display:grid;gap:5px");
    const notice = element("div", "color:#f0b24a", settings.warnings.join(" "));
    const report = element("a", "color:#62b6ff;pointer-events:auto", "Report");
    report.href = settings.report;
    const panel = element(
      "div",
      "position:fixed;right:8px;bottom:8px;z-index:9;min-width:130px;max-width:260px;padding:6px 9px;" +
        "border-radius:6px;background:#000b;color:#eee;font:12px sans-serif;pointer-events:none;overflow-wrap:anywhere",
      keys, notice, report,
    );
    panel.id = "fbdist-key";
    document.body.append(panel);

    function showKeys() {
      const shown = new Map();
      for (const layer of viewer.layerManager.managedLayers) {
        const key = Object.hasOwn(settings.keys, layer.name) && settings.keys[layer.name];
        if (key && layer.visible) shown.set(key.title, entry(key, layer.toJSON().shaderControls?.normalized?.range));
      }
      keys.replaceChildren(...shown.values());
    }
    viewer.layerSpecification.changed.add(showKeys);
    showKeys();

    async function watch() {
      try {
        const now = await (await fetch("stamp")).json();
        if (now.stamp !== settings.stamp && !now.running) return location.reload();
        notice.textContent = now.running ? "A run is changing this result. The page follows when it ends." : settings.warnings.join(" ");
      } catch {
        notice.textContent = "fbdist view has stopped. Start it again, and reload.";
        return;
      }
      setTimeout(watch, 2000);
    }
    if (settings.live) setTimeout(watch, 2000);
  });
})();
