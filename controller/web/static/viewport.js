// Pan and zoom. The view is an ordinary scrolling box, so the browser itself pans it for a finger, a wheel or the
// arrow keys, and hands the scrolling on to the page at its edge. Dragging and zooming are added here.
import { h } from "./dom.js";

const STEP = 1.4;
const DRAG_PIXELS = 5;

// `plane` is what is shown. `onZoom` is called after each change of scale.
export function viewport(view, plane, onZoom) {
  const sizer = h("div", { class: "sizer" }, plane);
  let size = { width: 1, height: 1 };
  let limits = { fit: 1, most: 1 };
  let scale = 1;

  const middle = () => {
    const { left, top } = view.getBoundingClientRect();
    return { x: left + view.clientWidth / 2, y: top + view.clientHeight / 2 };
  };
  const under = ({ x, y }) => {
    const { left, top } = sizer.getBoundingClientRect();
    return { x: (x - left) / scale, y: (y - top) / scale };
  };

  // Brings `spot` of the plane to `at` in the window.
  function show(wanted, spot, at = middle()) {
    scale = Math.min(Math.max(wanted, limits.fit), limits.most);
    Object.assign(sizer.style, { width: `${Math.floor(size.width * scale)}px`, height: `${Math.floor(size.height * scale)}px` });
    plane.style.scale = scale;
    const now = under(at);
    view.scrollBy((spot.x - now.x) * scale, (spot.y - now.y) * scale);
    onZoom();
  }

  const zoom = (factor, at = middle()) => show(scale * factor, under(at), at);
  const actions = { closer: () => zoom(STEP), further: () => zoom(1 / STEP), whole: () => zoom(0) };

  view.onwheel = (event) => {
    if (!event.ctrlKey && !event.metaKey) return; // a touchpad's pinch comes as Ctrl and the wheel
    event.preventDefault();
    zoom(Math.exp(-Math.min(Math.max(event.deltaY * (event.deltaMode ? 10 : 1), -25), 25) / 100), event);
  };
  view.ondblclick = (event) => event.target.closest("button") || zoom(STEP ** 2, event);
  view.onkeydown = (event) => {
    const action = { "+": "closer", "=": "closer", "-": "further", 0: "whole" }[event.key];
    if (action && !event.ctrlKey && !event.metaKey) actions[action](event.preventDefault());
  };

  let held = null;
  view.onpointerdown = (event) => (held = event.pointerType === "mouse" && event.button === 0 && event.target !== view ? { at: event, spot: under(event) } : null);
  view.onpointermove = (event) => {
    if (!held || !event.buttons) return;
    // Once the view has the pointer, letting go is no click on the box that the drag began on.
    if (Math.hypot(event.x - held.at.x, event.y - held.at.y) > DRAG_PIXELS) view.setPointerCapture(event.pointerId);
    const now = under(event);
    if (view.hasPointerCapture(event.pointerId)) view.scrollBy((held.spot.x - now.x) * scale, (held.spot.y - now.y) * scale);
  };
  view.onpointerup = () => (held = null);

  let pinch = null;
  const fingers = ({ touches: [a, b] }) =>
    b && { x: (a.clientX + b.clientX) / 2, y: (a.clientY + b.clientY) / 2, apart: Math.hypot(a.clientX - b.clientX, a.clientY - b.clientY) || 1 };
  const onTouch = (event) => {
    const now = fingers(event);
    if (now && event.cancelable) event.preventDefault();
    if (event.type !== "touchmove") pinch = now && { spot: under(now), scale: scale / now.apart };
    else if (now && pinch) show(pinch.scale * now.apart, pinch.spot, now);
  };
  for (const type of ["touchstart", "touchmove", "touchend"]) view.addEventListener(type, onTouch, { passive: false });

  view.replaceChildren(sizer);
  return {
    ...actions,
    show,
    // For a plane of a new size, or new room. A view that showed all of it goes on doing so.
    resize(planeSize, newLimits) {
      const [whole, spot] = [scale <= limits.fit, under(middle())];
      [size, limits] = [planeSize, newLimits];
      Object.assign(plane.style, { width: `${size.width}px`, height: `${size.height}px` });
      show(whole ? 0 : scale, spot);
    },
    get scale() {
      return scale;
    },
    get limits() {
      return limits;
    },
  };
}
