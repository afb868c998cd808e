// Numbers and names in words.

export const whole = (number) => number.toLocaleString("en");
export const counted = (n, word) => `${whole(n)} ${word}${n === 1 ? "" : "s"}`;
export const sentence = (text) => text[0].toUpperCase() + text.slice(1);
export const rounded = (number) => number.toLocaleString("en", { maximumSignificantDigits: 3 });

export function percent(share) {
  if (share > 0 && share < 0.001) return "<0.1%";
  return `${(100 * share).toFixed(share > 0 && share < 0.0995 ? 1 : 0)}%`;
}

export const length = (metres) => metres < 1000 ? `${whole(metres)} m` : `${metres / 1000} km`;

/** In one unit for all classes. */
export function area(km2, total) {
  return total < 5 ? `${rounded(100 * km2)} ha` : `${rounded(km2)} km²`;
}

export function coordinates({ x, y, lon, lat }) {
  const degrees = (value, signs) => `${Math.abs(value).toFixed(5)}° ${signs[+(value < 0)]}`;
  if (lon !== undefined) return `${degrees(lat, "NS")}, ${degrees(lon, "EW")}`;
  return x === undefined ? "" : `x ${+x.toPrecision(9)}, y ${+y.toPrecision(9)}`;
}
