const mapReady = (async () => {
  const map = document.getElementById("map"), slider = document.getElementById("slider");
  const { plot, times, frames } = JSON.parse(document.getElementById("map-data").textContent);
  map.hidden = false;
  try {
    await Bokeh.embed.embed_item({ doc: plot, root_id: plot.roots[0].id }, "plot");
  } catch (error) {
    map.hidden = true;  // The printed map takes its place.
    throw error;
  }
  const layer = name => Bokeh.documents[0].get_model_by_name(name);

  function update() {
    const shading = map.querySelector("[name=shading]:checked").value;
    for (const input of map.querySelectorAll("fieldset input")) {
      if (input.value) layer(input.value).visible = input.checked;
      // Over a colour scale only the outlines stay, so that they hide nothing.
      if (input.type === "checkbox") layer(input.value).glyph.fill_alpha = shading ? 0 : 1;
    }
    for (const scale of map.querySelectorAll(".scale")) scale.hidden = scale.dataset.of !== shading;
    const picture = frames[shading]?.[slider.valueAsNumber];
    document.getElementById("clock").hidden = !picture;
    if (picture) {
      layer(shading).data_source.data = { url: [picture] };
      document.getElementById("time").textContent = times[slider.valueAsNumber];
    }
  }
  map.addEventListener("input", update);
  update();
})();
