// What all canvases share.

/** A cleared context whose units are CSS pixels. */
export function contextOf(canvas, { width, height }, ratio = devicePixelRatio) {
  const [across, down] = [width, height].map((side) => Math.round(side * ratio));
  if (canvas.width !== across || canvas.height !== down) {
    Object.assign(canvas, { width: across, height: down });
  }
  const context = canvas.getContext("2d");
  context.setTransform(ratio, 0, 0, ratio, 0, 0);
  context.clearRect(0, 0, width, height);
  return context;
}

/** The image's first pixel goes to the first corner, so corners the other way round turn it over. */
export function drawBetween(context, image, [left, first], [right, last]) {
  context.save();
  context.translate(left, first);
  context.scale(1, Math.sign(last - first) || 1);
  context.clearRect(0, 0, right - left, Math.abs(last - first));
  context.drawImage(image, 0, 0, right - left, Math.abs(last - first));
  context.restore();
}

/** White on black, to be seen on anything. */
export function strokeBoldly(context, path, width = 1.5) {
  for (const [strokeStyle, lineWidth] of [["#000c", width + 2], ["#fff", width]]) {
    Object.assign(context, { strokeStyle, lineWidth }).stroke(path);
  }
}

export const channelsOf = (color) => [1, 3, 5].map((at) => parseInt(color.slice(at, at + 2), 16));

/** For text on that colour. */
export function inkFor(color) {
  const [red, green, blue] = channelsOf(color);
  return 0.3 * red + 0.59 * green + 0.11 * blue > 135 ? "#111" : "#fff";
}
