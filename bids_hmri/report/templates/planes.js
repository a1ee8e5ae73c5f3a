const PLANES = [[1, 2], [0, 2], [0, 1]]; // the axes across and up a sagittal, a coronal and an axial slice

const transform = (matrix, point) => matrix.slice(0, 3).map((row) => point.reduce((sum, x, n) => sum + row[n] * x, row[3]));

const clamp = (x, low, high) => Math.max(low, Math.min(high, x));

// Shapes a viewer's three canvases. Calls point(axis, across, up, pressed) with the voxel under the pointer,
// and step(axis, along, direction) for an arrow key.
function connectPlanes(canvases, shape, spacing, point, step) {
  canvases.forEach((canvas, axis) => {
    const [across, up] = PLANES[axis];
    const aspect = shape[across] * spacing[across] / (shape[up] * spacing[up]);
    canvas.style.aspectRatio = aspect;
    canvas.parentNode.style.setProperty("--aspect", aspect);
    const voxel = (share, along) => clamp(Math.floor(share * shape[along]), 0, shape[along] - 1);
    const follow = (event) => point(
      axis, voxel(event.offsetX / canvas.clientWidth, across), voxel(1 - event.offsetY / canvas.clientHeight, up), event.buttons > 0,
    );
    canvas.addEventListener("pointerdown", follow);
    canvas.addEventListener("pointermove", follow);
    canvas.addEventListener("keydown", (event) => {
      const move = {
        ArrowLeft: [across, -1], ArrowRight: [across, 1], ArrowDown: [up, -1], ArrowUp: [up, 1], PageDown: [axis, -1], PageUp: [axis, 1],
      }[event.key];
      if (!move) return;
      event.preventDefault();
      step(axis, ...move);
    });
  });
}
