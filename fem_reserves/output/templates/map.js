window.mapReady = (async () => {
  const byId = id => document.getElementById(id), map = byId("map");
  const { plot, times, frames, crowded, bounds, km, tips, spots } = JSON.parse(byId("map-data").textContent);
  map.hidden = false;
  let view;
  try {
    [view] = (await Bokeh.embed.embed_item({ doc: plot, root_id: plot.roots[0].id }, "plot")).roots;
  } catch (error) {
    map.hidden = true;  // The printed map takes its place.
    throw error;
  }
  const layer = name => Bokeh.documents[0].get_model_by_name(name);
  const { x_range, y_range } = layer("map"), units = layer("units").data_source.data;
  const [xs, ys, sides, chosen] = spots, every = [...xs.keys()];
  const placeOf = new Map(units.unit.map((id, k) => [id, k]));
  const pixels = () => view.frame.bbox, span = range => range.end - range.start;
  let lit = [], moving = null, framed = bounds;

  // Show a box, at one scale along both axes.
  function show([left, bottom, right, top]) {
    const { width, height } = pixels();
    if (!(width > 0 && height > 0)) return;
    const scale = Math.max((right - left) / width, (top - bottom) / height);
    for (const [range, middle, size] of [[x_range, (left + right) / 2, width], [y_range, (bottom + top) / 2, height]])
      range.setv({ start: middle - scale * size / 2, end: middle + scale * size / 2 });
  }
  function grown([left, bottom, right, top], factor, margin = 0) {
    const x = (factor - 1) * (right - left) / 2 + margin, y = (factor - 1) * (top - bottom) / 2 + margin;
    return [left - x, bottom - y, right + x, top + y];
  }
  const seen = () => [x_range.start, y_range.start, x_range.end, y_range.end];
  const whole = grown(bounds, 1.14);
  if (km) whole[0] -= 0.08 * (bounds[2] - bounds[0]);  // Room for the latitudes
  function frame(box) { show(framed = box); }

  // The ids that have room, and the scale bar.
  function annotate() {
    const [left, bottom, right, top] = seen(), scale = span(x_range) / pixels().width, marked = new Set(lit.length <= 40 ? lit : []);
    const shown = every.filter(k => sides[k] && left < xs[k] && xs[k] < right && bottom < ys[k] && ys[k] < top
      && (marked.has(k) || sides[k] / scale > (chosen[k] ? 5 : 6) * units.unit[k].length + 4));
    layer("ids").data_source.data = {
      x: shown.map(k => xs[k]), y: shown.map(k => ys[k]), text: shown.map(k => units.unit[k]),
      style: shown.map(k => chosen[k] || marked.has(k) ? "bold" : "normal"),
    };
    const most = span(x_range) / 4, step = 10 ** Math.floor(Math.log10(most));
    const length = step * [5, 2, 1].find(k => k * step <= most);
    byId("ruler").style.width = `${length / scale}px`;
    byId("ruler").textContent = `${Number(length.toPrecision(1))}${km ? " km" : ""}`;
  }

  function light(places, words) {
    lit = places;
    layer("lit").data_source.data = { xs: lit.map(k => units.xs[k]), ys: lit.map(k => units.ys[k]) };
    const details = k => tips.filter(name => units[name][k] !== "–").map(name => `${name}: ${units[name][k]}`);
    byId("picked").textContent = lit.length === 1 ? details(lit[0]).join(" · ") : words;
    annotate();
  }
  function goTo(places, words) {
    if (places.length) {
      const ends = (pick, values) => places.reduce((end, k) => pick(end, values[k]), values[places[0]]);
      const box = [ends(Math.min, xs), ends(Math.min, ys), ends(Math.max, xs), ends(Math.max, ys)];
      const near = grown(box, 1, 4 * ends(Math.max, sides));
      frame(near[2] - near[0] > 0.6 * (whole[2] - whole[0]) ? whole : near);
    }
    light(places, words);
  }
  function contains(k, x, y) {
    const px = units.xs[k], py = units.ys[k];
    let inside = false;
    for (let i = 0, j = px.length - 1; i < px.length; j = i++)
      if ((py[i] > y) !== (py[j] > y) && x < px[i] + (px[j] - px[i]) * (y - py[i]) / (py[j] - py[i])) inside = !inside;
    return inside;
  }

  let pressed = null;
  byId("frame").addEventListener("pointerdown", event => { pressed = event; }, true);
  byId("frame").addEventListener("pointerup", event => {
    if (!pressed || Math.hypot(event.clientX - pressed.clientX, event.clientY - pressed.clientY) > 8) return;
    const { left, top } = byId("plot").getBoundingClientRect();
    const x = view.frame.x_scale.invert(event.clientX - left), y = view.frame.y_scale.invert(event.clientY - top);
    light(every.filter(k => contains(k, x, y)).slice(0, 1), "No unit is there.");
  }, true);
  function find(event) {
    event.preventDefault();
    const text = byId("find").value.trim().toLowerCase(), ids = text.split(/[\s,;]+/).filter(x => !/^units?$/.test(x));
    const byName = () => every.filter(k => text && units.name?.[k].toLowerCase().includes(text));
    const found = ids.every(id => placeOf.has(id)) ? ids.map(id => placeOf.get(id)) : byName();
    goTo(found, text ? `${found.length || "No"} units match.` : "");
  }
  byId("find").addEventListener("input", find);
  byId("finder").addEventListener("submit", find);
  document.addEventListener("click", event => {
    const named = event.target.closest("[data-units]"), zoom = event.target.dataset.zoom;
    if (zoom) frame(Number(zoom) ? grown(seen(), Number(zoom)) : whole);
    if (!named) return;
    const places = named.dataset.units.split(" ").filter(id => placeOf.has(id)).map(id => placeOf.get(id));
    goTo(places, `${places.length} units are lit.`);
    if (!event.target.closest("a")) location.assign("#map");
  });

  function update() {
    const shading = byId("shading").value;
    const choices = [...byId("shading").options].map(one => [one.value, one.selected]);
    for (const box of map.querySelectorAll("fieldset input")) {
      choices.push([box.value, box.checked]);
      // Over a colour scale only the outlines stay, so that they hide nothing.
      layer(box.value).glyph.fill_alpha = shading ? 0 : 1;
    }
    for (const [name, on] of choices.filter(([name]) => name)) {
      const sketch = layer(`sketch of ${name}`);
      if (sketch) sketch.visible = on && !!moving;
      layer(name).visible = on && !sketch?.visible;
    }
    layer("units").visible = !moving;
    byId("shield").hidden = byId("unlock").control.checked;
    for (const scale of map.querySelectorAll(".scale")) scale.hidden = scale.dataset.of !== shading;
    const picture = frames[shading]?.[byId("slider").valueAsNumber];
    byId("clock").hidden = !picture;
    if (picture) {
      layer(shading).data_source.data = { url: [picture] };
      byId("time").textContent = times[byId("slider").valueAsNumber];
    }
  }
  map.addEventListener("input", update);

  // Thousands of polygons take too long to draw at every step, so they wait until the map rests.
  let resting = null;
  for (const range of [x_range, y_range]) range.change.connect(() => {
    clearTimeout(resting);
    resting = setTimeout(() => { moving = false; update(); annotate(); }, crowded ? 300 : 50);
    if (crowded && !moving) { moving = true; update(); }
  });
  for (const gesture of ["pointerup", "wheel"])
    byId("plot").addEventListener(gesture, () => setTimeout(() => { framed = seen(); }), { capture: true, passive: true });
  for (const size of ["inner_width", "inner_height"])
    layer("map").properties[size].change.connect(() => setTimeout(() => show(framed)));
  frame(whole);
  update();
  annotate();
})();
