// A clock and deadlines for a runtime that sleeps, and whose timers may run once a minute.

/** A longer delay overflows `setTimeout`, which then fires at once. */
const LONGEST_TIMER_MS = 2 ** 31 - 1;
/** A deadline that is noticed later than this has been slept through. */
const LATE_MS = 1000;
/** Enough for an answer that came during the sleep to be handed over. */
const GRACE_MS = 2000;

/** One timer, and a time that counts sleep but never goes back. */
export class Clock {
  private time = 0;
  private date = Date.now();
  private timer: ReturnType<typeof setTimeout> | undefined;
  private wakesAt = Infinity;

  now(): number {
    const date = Date.now();
    this.time += Math.max(0, date - this.date);
    this.date = date;
    return this.time;
  }

  /** Replaces the timer. `Infinity` leaves none. */
  wakeAt(time: number, wake: () => void): void {
    if (time === this.wakesAt) return;
    clearTimeout(this.timer);
    this.wakesAt = time;
    if (time === Infinity) return;
    const fire = () => {
      this.wakesAt = Infinity;
      wake();
    };
    this.timer = setTimeout(fire, Math.min(time - this.now(), LONGEST_TIMER_MS));
  }
}

/** It blames nobody for the application's own sleep: one that is noticed late is put off, once. */
export class Deadline {
  private wasPutOff = false;

  constructor(public at: number) {}

  hasPassed(now: number): boolean {
    if (now > this.at + LATE_MS && !this.wasPutOff) {
      this.wasPutOff = true;
      this.at = now + GRACE_MS;
    }
    return now >= this.at;
  }
}
