// Gives each push to the application once and in order, and acknowledges it only after that.

import type { Push } from "./wire.js";

/** So many ids are remembered, to know a repeat. */
const REMEMBERED = 10_000;
/** A relay takes 5,000 acks at once. For those beyond, the message comes again. */
const MAX_ACKS = 4000;
/** About what a waiting push takes beside its bytes. */
const OVERHEAD_BYTES = 256;

export class Inbox {
  /** The ids whose acks wait for a connection. */
  readonly acks: string[] = [];
  bytes = 0;
  private readonly waiting: { push: Push; id: string; bytes: number }[] = [];
  /** In the order of their arrival, with whether each has been handled. */
  private readonly known = new Map<string, boolean>();

  constructor(
    private readonly handle: (push: Push) => unknown,
    private readonly report: (error: unknown) => void,
    private readonly changed: () => void,
  ) {}

  get length(): number {
    return this.waiting.length;
  }

  add(push: Push, size: number): void {
    const id = push.type === "MESSAGE_RECEIVE" ? push.message.messageId : "";
    if (this.known.get(id)) this.acknowledge(id);
    if (this.known.has(id)) return;
    if (id) this.known.set(id, false);
    if (this.known.size > REMEMBERED) this.known.delete(this.known.keys().next().value as string);
    const bytes = size + OVERHEAD_BYTES;
    this.bytes += bytes;
    if (this.waiting.push({ push, id, bytes }) === 1) void this.handOut();
  }

  private async handOut(): Promise<void> {
    // The application's code does not run inside the client's.
    await undefined;
    for (let next = this.waiting[0]; next; next = this.waiting[0]) {
      try {
        await this.handle(next.push);
        if (this.known.has(next.id)) this.known.set(next.id, true);
        if (next.id) this.acknowledge(next.id);
      } catch (error) {
        // So that it is handled when it comes again.
        this.known.delete(next.id);
        this.report(error);
      }
      this.waiting.shift();
      this.bytes -= next.bytes;
      this.changed();
    }
  }

  private acknowledge(id: string): void {
    if (this.acks.push(id) > MAX_ACKS) this.acks.shift();
  }
}
