const mapReady = (async () => {
  const map = document.getElementById("map"), slider = document.getElementById("slider");
  const { plot, times, frames, crowded } = JSON.parse(document.getElementById("map-data").textContent);
  map.hidden = false;
  try {
    await Bokeh.embed.embed_item({ doc: plot, root_id: plot.roots[0].id }, "plot");
  } catch (error) {
    map.hidden = true;  // The printed map takes its place.
    throw error;
  }
  const layer = name => Bokeh.documents[0].get_model_by_name(name);

  let moving = null;

  function update() {
    const shading = map.querySelector("[name=shading]:checked").value;
    for (const input of map.querySelectorAll("fieldset input")) {
      const sketch = layer(`sketch of ${input.value}`);
      if (sketch) sketch.visible = input.checked && !!moving;
      if (input.value) layer(input.value).visible = input.checked && !sketch?.visible;
      // Over a colour scale only the outlines stay, so that they hide nothing.
      if (input.type === "checkbox") layer(input.value).glyph.fill_alpha = shading ? 0 : 1;
    }
    layer("units").visible = !moving;
    for (const scale of map.querySelectorAll(".scale")) scale.hidden = scale.dataset.of !== shading;
    const picture = frames[shading]?.[slider.valueAsNumber];
    document.getElementById("clock").hidden = !picture;
    if (picture) {
      layer(shading).data_source.data = { url: [picture] };
      document.getElementById("time").textContent = times[slider.valueAsNumber];
    }
  }
  map.addEventListener("input", update);
  // Thousands of polygons take too long to draw at every step, so they wait until the map rests.
  if (crowded) {
    const { x_range, y_range } = layer("map");
    for (const range of [x_range, y_range]) range.properties.start.change.connect(() => {
      const begins = !moving;
      clearTimeout(moving);
      moving = setTimeout(() => { moving = null; update(); }, 300);
      if (begins) update();
    });
  }
  update();
})();
