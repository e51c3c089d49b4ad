// Zoom and pan: from the layout's units to pixels.

const MOST_ZOOM = 60;
const DRAG_PIXELS = 4;

export class Camera {
  constructor(element, onMove) {
    this.element = element;
    this.onMove = onMove;
    this.extent = [1, 1];
    this.zoom = 1;
    this.centre = [0, 0];
    this.dragged = false;
    this.pointers = new Map();
    this.measure();
    new ResizeObserver(() => this.measure()).observe(element.parentElement);
    element.addEventListener("wheel", (event) => this.wheel(event), { passive: false });
    element.addEventListener("pointerdown", (event) => this.press(event));
    addEventListener("pointermove", (event) => this.drag(event));
    for (const end of ["pointerup", "pointercancel"]) {
      addEventListener(end, (event) => this.pointers.delete(event.pointerId));
    }
  }

  measure() {
    ({ width: this.width, height: this.height } = this.element.getBoundingClientRect());
    this.onMove();
  }

  get scale() {
    const across = Math.max(this.width - 170, this.width * 0.84) / Math.max(this.extent[0], 1);
    const down = Math.max(this.height - 110, this.height * 0.75) / Math.max(this.extent[1], 1);
    return this.zoom * Math.min(across, down);
  }

  toScreen({ x, y }) {
    const scale = this.scale;
    return [(x - this.centre[0]) * scale + this.width / 2, (y - this.centre[1]) * scale + this.height / 2];
  }

  fit() {
    this.look({ x: this.extent[0] / 2, y: this.extent[1] / 2 }, 1);
  }

  look({ x, y }, zoom) {
    this.centre = [x, y];
    this.zoom = zoom;
    this.onMove();
  }

  // The point under (x, y) stays where it is.
  zoomBy(factor, [x, y] = [this.width / 2, this.height / 2]) {
    const before = this.scale;
    this.zoom = Math.min(MOST_ZOOM, Math.max(0.5, this.zoom * factor));
    const shift = 1 / before - 1 / this.scale;
    this.centre = [this.centre[0] + (x - this.width / 2) * shift, this.centre[1] + (y - this.height / 2) * shift];
    this.onMove();
  }

  place(event) {
    const box = this.element.getBoundingClientRect();
    return [event.clientX - box.left, event.clientY - box.top];
  }

  wheel(event) {
    event.preventDefault();
    this.zoomBy(Math.exp(-event.deltaY * (event.deltaMode ? 0.05 : 0.002)), this.place(event));
  }

  press(event) {
    if (event.button !== 0) return;
    this.pointers.set(event.pointerId, this.place(event));
    this.dragged = false;
  }

  drag(event) {
    const from = this.pointers.get(event.pointerId);
    if (!from) return;
    const to = this.place(event);
    const apart = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);
    if (!this.dragged && apart(from, to) < DRAG_PIXELS) return;
    this.dragged = true;
    this.pointers.set(event.pointerId, to);
    const [, other] = [...this.pointers].find(([id]) => id !== event.pointerId) ?? [];
    if (other) return this.zoomBy(apart(to, other) / Math.max(apart(from, other), 1), other);
    this.centre = this.centre.map((value, axis) => value - (to[axis] - from[axis]) / this.scale);
    this.onMove();
  }
}
