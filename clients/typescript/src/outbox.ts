// Messages leave in the order of their calls, one at a time, and each ends exactly once.
// Only one that was refused with 3004 leaves again.

import { ErrorCode, REPLIES } from "./gen/catalog.js";
import { Deadline } from "./time.js";
import type { Outcome } from "./types.js";
import { type Incoming, RelayError, type RequestType, encodeEnvelope } from "./wire.js";

/** A message that is refused so often is refused for its own sake. */
const MAX_ATTEMPTS = 100;

export interface Call {
  type: RequestType;
  payload: Uint8Array;
  attempts: number;
  end(outcome: Outcome): void;
}

export const isRateLimit = (content: unknown): content is RelayError =>
  content instanceof RelayError && content.code === ErrorCode.RateLimited && !content.fatal;

export class Outbox {
  /** The application's calls, and those of the current login. */
  readonly lanes = { application: [] as Call[], login: [] as Call[] };
  inFlight: { call: Call; lane: Call[]; id: string; deadline: Deadline } | undefined;
  private sent = 0;

  /** The envelopes of the lane's next call. One that gets no reply has a `PING` behind it. */
  next(lane: Call[], deadline: number) {
    const call = this.inFlight ? undefined : lane.shift();
    if (!call) return [];
    const id = `call-${++this.sent}`;
    call.attempts++;
    this.inFlight = { call, lane, id, deadline: new Deadline(deadline) };
    const envelope = encodeEnvelope(call.type, id, call.payload);
    return REPLIES[call.type].length > 0 ? [envelope] : [envelope, encodeEnvelope("PING", `${id}-ping`)];
  }

  /** Returns whether it is for the call in flight. */
  answer(id: string, content: Incoming | RelayError): boolean {
    if (!this.inFlight) return false;
    const { call, lane, id: ours } = this.inFlight;
    if (id === `${ours}-ping`) {
      // Its refusal shows as well as its PONG that the message before it has passed the limiter.
      this.end({ status: "sent" });
    } else if (id !== ours) {
      return false;
    } else if (isRateLimit(content) && call.attempts < MAX_ATTEMPTS) {
      lane.unshift(call);
      this.inFlight = undefined;
    } else if (content instanceof RelayError) {
      this.end({ status: "refused", error: content });
    } else {
      this.end(REPLIES[call.type].length > 0 ? ({ status: "answered", reply: content } as Outcome) : { status: "sent" });
    }
    return true;
  }

  /** Ends the call in flight, if there is one. */
  end(outcome: Outcome): void {
    this.inFlight?.call.end(outcome);
    this.inFlight = undefined;
  }

  abandon(lane: Call[]): void {
    for (const call of lane.splice(0)) call.end({ status: "not_sent", reason: "closed" });
  }
}
