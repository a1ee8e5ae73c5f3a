async function pixelsOf(uri) {
  const image = new Image();
  image.src = uri;
  await image.decode();
  const context = new OffscreenCanvas(image.width, image.height).getContext("2d");
  context.drawImage(image, 0, 0);
  return context.getImageData(0, 0, image.width, image.height).data;
}

async function startViewer(root) {
  const data = JSON.parse(root.dataset.viewer);
  const { shape } = data;
  const background = await pixelsOf(data.background);
  const [layerChoice, threshold] = root.querySelectorAll("select");
  const canvases = [...root.querySelectorAll("canvas")];
  const offset = ([x, y, z]) => 4 * ((x * shape[1] + y) * shape[2] + z);
  let cursor = [0, 0, 0];
  let layer = null;

  function colourAt(place) {
    const z = (layer[place] - 128) * data.step;
    const shown = threshold.value === "0" ? z !== 0 : layer[place + 1] & Number(threshold.value);
    if (!shown) return [background[place], background[place], background[place]];
    return data.colours[clamp(Math.round(127.5 * (1 + z / data.limit)), 0, 255)];
  }

  function draw() {
    canvases.forEach((canvas, axis) => {
      const [across, up] = PLANES[axis];
      const picture = new ImageData(shape[across], shape[up]);
      const voxel = [...cursor];
      for (voxel[up] = 0; voxel[up] < shape[up]; voxel[up]++) {
        for (voxel[across] = 0; voxel[across] < shape[across]; voxel[across]++) {
          const gaps = [Math.abs(voxel[across] - cursor[across]), Math.abs(voxel[up] - cursor[up])];
          const onCross = Math.min(...gaps) === 0 && Math.max(...gaps) > 8 && Math.max(...gaps) % 2;
          const colour = onCross ? [60, 200, 120] : colourAt(offset(voxel));
          picture.data.set([...colour, 255], 4 * ((shape[up] - 1 - voxel[up]) * shape[across] + voxel[across]));
        }
      }
      canvas.getContext("2d").putImageData(picture, 0, 0);
    });
    const place = transform(data.affine, cursor).map((x) => x.toFixed(0)).join(", ");
    root.querySelector("output").value = `${place} mm: z = ${((layer[offset(cursor)] - 128) * data.step).toFixed(1)}`;
  }

  function moveTo(voxel) {
    cursor = voxel.map((x, axis) => clamp(Math.round(x), 0, shape[axis] - 1));
    draw();
  }

  async function show(index, place) {
    layerChoice.selectedIndex = index;
    layer = await pixelsOf(data.layers[index].picture);
    moveTo(transform(data.inverse, place || data.layers[index].peak));
  }

  canvases.forEach((canvas, axis) => Object.assign(canvas, { width: shape[PLANES[axis][0]], height: shape[PLANES[axis][1]] }));
  connectPlanes(
    canvases, shape, data.spacing,
    (axis, x, y, pressed) => pressed && moveTo(cursor.map((at, n) => (n === axis ? at : [x, y][PLANES[axis].indexOf(n)]))),
    (_, along, direction) => moveTo(cursor.map((at, n) => at + (n === along) * direction)),
  );
  layerChoice.addEventListener("change", () => show(layerChoice.selectedIndex));
  threshold.addEventListener("change", draw);
  for (const row of root.closest(".model").querySelectorAll("tr[data-place]")) {
    const visit = () => {
      show(Number(row.dataset.layer), row.dataset.place.split(",").map(Number));
      root.scrollIntoView({ block: "nearest" });
    };
    row.addEventListener("click", visit);
    row.addEventListener("keydown", (event) => event.key === "Enter" && visit());
  }
  await show(0);
}

document.querySelectorAll(".viewer").forEach(startViewer);
