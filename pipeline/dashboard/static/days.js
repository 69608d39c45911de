// Calendar days in a named time zone, so that a link means the same wherever it is opened.

export const ownZone = Intl.DateTimeFormat().resolvedOptions().timeZone;
const HOUR = 3600;

/** The epoch seconds at which a day such as "2024-03-31" starts and ends; null if it is none. */
export function dayBounds(day, zone) {
  const noon = Date.parse(`${day}T12:00Z`) / 1000;
  let dates;
  try {
    dates = new Intl.DateTimeFormat("en-US", { timeZone: zone });
  } catch {
    return null;
  }
  if (!(noon > 0) || new Date(1000 * noon).toISOString().slice(0, 10) !== day) return null;
  const dayAt = (time) => Date.parse(`${dates.format(1000 * time)} 12:00 UTC`) / 1000;
  // A day may have 23 or 25 hours, and may skip its midnight, so its start is searched for.
  const start = (wanted) => {
    let [before, within] = [wanted - 36 * HOUR, wanted + 36 * HOUR];
    while (within - before > 1) {
      const middle = Math.floor((before + within) / 2);
      if (dayAt(middle) < wanted) before = middle;
      else within = middle;
    }
    return within;
  };
  return { since: start(noon), until: start(noon + 24 * HOUR) };
}
