const TISSUE_COLOURS = [null, [255, 220, 60], [60, 220, 255], [90, 110, 255], [255, 80, 70]];

async function unpack(text) {
  const packed = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate"));
  const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
  for (let n = 1; n < bytes.length; n++) bytes[n] += bytes[n - 1];
  return bytes;
}

async function startHeadViewer(root) {
  const { shape, spacing, affine, slices, maps, tissues, structures } = JSON.parse(root.querySelector("script").textContent);
  for (const layer of [...maps, tissues, structures].filter(Boolean)) layer.bytes = await unpack(layer.bytes);
  const [mapChoice, overlayChoice, viewChoice] = [".map", ".overlay", ".view"].map((name) => root.querySelector(name));
  const canvases = [...root.querySelectorAll("canvas")];
  const sliders = [...root.querySelectorAll("input[type=range]")];
  const areas = PLANES.map(([across, up]) => shape[across] * shape[up]);
  const starts = areas.map((_, axis) => areas.slice(0, axis).reduce((sum, area, n) => sum + area * slices[n].length, 0));
  const shown = slices.map((places, axis) => Math.floor(places.length * [0.43, 0.5, 0.55][axis])); // off the midline
  let cursor = shown.map((index, axis) => slices[axis][index]);

  const offset = (axis, x, y) => starts[axis] + shown[axis] * areas[axis] + x * shape[PLANES[axis][1]] + y;
  const valueOf = (map, place) => (map.bytes[place] ? map.values[map.bytes[place] - 1] : null);
  const nearest = (places, x) => places.reduce((best, place, n) => (Math.abs(place - x) < Math.abs(places[best] - x) ? n : best), 0);

  // The label of a voxel, and the colour of the border or the fill that it gets.
  const overlays = {
    borders: [(place) => tissues.bytes[place] % 3 && tissues.bytes[place], (label) => TISSUE_COLOURS[label]],
    tissues: [(place) => tissues.bytes[place], (label) => TISSUE_COLOURS[label]],
    structures: [(place) => structures.bytes[place], () => [255, 120, 200]],
  };

  function drawPlane(canvas, axis) {
    const [across, up] = PLANES[axis];
    const [width, height] = [shape[across], shape[up]];
    const zoom = clamp(Math.round(canvas.clientWidth * devicePixelRatio / width), 3, 40);
    const map = maps[mapChoice.selectedIndex];
    const [labelAt, colourOf] = overlays[overlayChoice?.value] || [() => 0];
    const filled = overlayChoice?.value === "tissues";
    const picture = new ImageData(width, height);
    const borders = new Map();
    for (let x = 0; x < width; x++) {
      for (let y = 0; y < height; y++) {
        const place = offset(axis, x, y);
        const grey = clamp(255 * ((valueOf(map, place) ?? -Infinity) - map.range[0]) / (map.range[1] - map.range[0]), 0, 255);
        const label = labelAt(place);
        const colour = filled && label ? colourOf(label).map((part) => 0.35 * part + 0.65 * grey) : [grey, grey, grey];
        picture.data.set([...colour, 255], 4 * ((height - 1 - y) * width + x));
        for (const [dx, dy] of filled ? [] : [[1, 0], [0, 1]]) {
          const other = x + dx < width && y + dy < height ? labelAt(offset(axis, x + dx, y + dy)) : label;
          if (other === label) continue;
          const style = `rgb(${colourOf(Math.max(label, other))})`;
          if (!borders.has(style)) borders.set(style, new Path2D());
          borders.get(style).rect((x + dx) * zoom, (height - 1 - y) * zoom, dx ? 1 : zoom, dy ? 1 : zoom);
        }
      }
    }
    Object.assign(canvas, { width: width * zoom, height: height * zoom });
    const context = canvas.getContext("2d");
    const plain = new OffscreenCanvas(width, height);
    plain.getContext("2d").putImageData(picture, 0, 0);
    context.imageSmoothingEnabled = false;
    context.drawImage(plain, 0, 0, canvas.width, canvas.height);
    borders.forEach((path, style) => Object.assign(context, { fillStyle: style }).fill(path));
    const [x, y] = [(cursor[across] + 0.5) * zoom, (height - 0.5 - cursor[up]) * zoom];
    context.fillStyle = "#3cf078";
    for (const start of [-zoom - 14, zoom + 2]) {
      context.fillRect(x + start, y - 1, 12, 2);
      context.fillRect(x - 1, y + start, 2, 12);
    }
  }

  function draw() {
    canvases.forEach((canvas, axis) => {
      canvas.parentNode.hidden = viewChoice.selectedIndex > 0 && viewChoice.selectedIndex !== axis + 1;
      sliders[axis].value = shown[axis];
    });
    canvases.forEach((canvas, axis) => canvas.parentNode.hidden || drawPlane(canvas, axis));
    const { range, units } = maps[mapChoice.selectedIndex];
    root.querySelector(".low").textContent = range[0];
    root.querySelector(".high").textContent = `${range[1]} ${units}`;
    root.querySelectorAll(".legend").forEach((key) => { key.hidden = !key.dataset.for.includes(overlayChoice.value); });
  }

  function voxelAt(axis, x, y) {
    const voxel = [x, y];
    voxel.splice(axis, 0, slices[axis][shown[axis]]);
    return voxel;
  }

  function readOut(axis, x, y) {
    const place = offset(axis, x, y);
    const values = maps.map((map) => {
      const bound = { 1: "≤ ", 255: "≥ " }[map.bytes[place]] || "";
      const value = valueOf(map, place);
      return `${map.title} ${value === null ? "–" : `${bound}${value.toFixed(map.decimals)} ${map.units}`}`;
    });
    const names = [tissues, structures].map((layer) => layer && layer.names[layer.bytes[place]]).filter(Boolean);
    const where = transform(affine, voxelAt(axis, x, y)).map((mm) => mm.toFixed(1)).join(", ");
    root.querySelector("output").value = `${where} mm: ${[...values, ...names].join(" · ")}`;
  }

  function moveTo(axis, x, y) {
    cursor = voxelAt(axis, x, y);
    PLANES[axis].forEach((other) => { shown[other] = nearest(slices[other], cursor[other]); });
    draw();
    readOut(axis, x, y);
  }

  function step(axis, along, direction) {
    if (along === axis) shown[axis] = clamp(shown[axis] + direction, 0, slices[axis].length - 1);
    else cursor[along] = clamp(cursor[along] + direction, 0, shape[along] - 1);
    moveTo(axis, ...PLANES[axis].map((other) => cursor[other]));
  }

  connectPlanes(canvases, shape, spacing, (axis, x, y, pressed) => (pressed ? moveTo : readOut)(axis, x, y), step);
  sliders.forEach((slider, axis) => {
    slider.max = slices[axis].length - 1;
    slider.addEventListener("input", () => step(axis, axis, slider.value - shown[axis]));
  });
  root.querySelectorAll("select").forEach((choice) => choice.addEventListener("change", draw));
  addEventListener("resize", draw);
  step(2, 2, 0);
}

document.querySelectorAll(".head-viewer").forEach(startHeadViewer);
