// The connection's life. Each event changes the state and calls `advance`, which does all that is then due.

import { CLOSE_ACTIONS } from "./gen/catalog.js";
import { Inbox } from "./inbox.js";
import { type Call, Outbox, isRateLimit } from "./outbox.js";
import { Clock, Deadline } from "./time.js";
import type { Cause, LoginRequest, Options, Outcome, Socket, State } from "./types.js";
import { type Fields, type Push, RelayError, type RequestType, decode, encodeEnvelope, encodePayload } from "./wire.js";

const FIRST_DELAY_MS = 500;
/** A login that lasts as long starts the delays anew. */
const LONGEST_DELAY_MS = 30_000;
/** A hidden tab's timer can be a minute late, and a relay closes after 90 s. */
const HEARTBEAT_MS = 25_000;
/** With a message and its `PING` refused each time, this makes 134 refusals in 10 s, where 300 bring a ban. */
const LEAST_HOLD_MS = 150;
/** For a 3004 that names no time. */
const USUAL_HOLD_MS = 1000;
/** How much is read beyond `maxPushes`, to get at an answer or because the socket cannot pause. */
const MAX_BYTES_AHEAD = 32 << 20;
/** A relay sends its Close frame right behind the error of a login. */
const LAST_WORDS_MS = 100;

interface Link {
  socket: Socket;
  /** For the socket's opening, for a sign of life after a `PING`, or for the Close frame after a failed login. */
  deadline: Deadline | undefined;
  pingAt: number;
  readyAt: number;
  isPaused: boolean;
  /** The error that a Close frame would follow. */
  lastError?: RelayError | undefined;
  pong?: Uint8Array<ArrayBuffer> | undefined;
  failure?: Cause;
}

/** A connection to a relay that comes back by itself. Its methods never throw for the network's or the relay's sake. */
export class Client {
  private current: State = { name: "closed" };
  private link: Link | undefined;
  private wasOpened = false;
  private readonly clock = new Clock();
  private readonly outbox = new Outbox();
  private readonly inbox: Inbox;
  private delay = FIRST_DELAY_MS;
  private connectAt = 0;
  /** Nothing is sent before this, and no socket opened. */
  private heldUntil = 0;
  private attemptedAt = -Infinity;

  constructor(private readonly options: Options) {
    if (!options.WebSocket && typeof WebSocket === "undefined") throw new TypeError("There is no global WebSocket, so give one in the options");
    this.inbox = new Inbox((push) => options.onPush?.(push), this.report, this.advance);
  }

  get state(): State {
    return this.current;
  }

  /** Connects, unless it is at that already. */
  open(): void {
    if (!this.isAtRest()) return;
    [this.wasOpened, this.connectAt, this.delay] = [true, 0, FIRST_DELAY_MS];
    this.become({ name: "connecting" });
    // A close in the same tick then finds no socket.
    void Promise.resolve().then(this.advance);
  }

  /** Leaves no socket and no timer. What waits in the outbox ends as `not_sent`. */
  close(): void {
    if (this.current.name !== "closed") this.rest({ name: "closed" });
  }

  /** Call it when the app wakes or the network changes. It tests the socket, or cuts a delay short unless the relay has asked for it. */
  checkNow(): void {
    if (this.link && this.current.name !== "connecting") this.link.pingAt = 0;
    this.connectAt = Math.min(this.connectAt, this.attemptedAt + FIRST_DELAY_MS);
    this.advance();
  }

  /** Puts a message into the outbox, where it waits for the login. The promise is never rejected. */
  send<Type extends RequestType>(type: Type, fields: Fields<Type>): Promise<Outcome<Type>> {
    const lane = this.outbox.lanes.application;
    if (this.wasOpened && this.isAtRest()) return Promise.resolve({ status: "not_sent", reason: "closed" });
    if (lane.length >= (this.options.maxOutbox ?? 10_000)) return Promise.resolve({ status: "not_sent", reason: "outbox_full" });
    return this.call(lane, type, fields) as Promise<Outcome<Type>>;
  }

  private call<Type extends RequestType>(lane: Call[], type: Type, fields: Fields<Type>): Promise<Outcome> {
    const payload = encodePayload(type, fields);
    const outcome = new Promise<Outcome>((end) => lane.push({ type, payload, attempts: 0, end }));
    if (this.link) this.advance();
    return outcome;
  }

  private readonly advance = (): void => {
    const now = this.clock.now();
    if (this.link) this.keepTime(this.link, now);
    const connectAt = () => Math.max(this.connectAt, this.heldUntil);
    if (!this.link && !this.isAtRest() && now >= connectAt() && this.inbox.bytes < MAX_BYTES_AHEAD) this.connect(now);
    if (this.link && this.current.name !== "connecting" && now >= this.heldUntil) this.write(this.link, now);
    if (this.link) this.regulate(this.link);
    const times = this.link ? [this.link.deadline?.at, this.outbox.inFlight?.deadline.at, this.link.pingAt, this.heldUntil] : [connectAt()];
    const next = Math.min(...times.filter((time): time is number => time !== undefined && time > now));
    this.clock.wakeAt(this.isAtRest() ? Infinity : next, this.advance);
  };

  private keepTime(link: Link, now: number): void {
    // Silence means nothing while the client does not listen.
    if (link.isPaused && !link.failure) link.deadline = undefined;
    if (link.deadline?.hasPassed(now)) {
      this.lose(link.failure ?? { reason: this.current.name === "connecting" ? "connect_timeout" : "no_pong" });
    } else if (this.outbox.inFlight?.deadline.hasPassed(now)) {
      this.outbox.end({ status: "unknown", reason: "timeout" });
    }
  }

  private connect(now: number): void {
    this.attemptedAt = now;
    let socket: Socket;
    try {
      socket = new (this.options.WebSocket ?? WebSocket)(this.options.url, "sovereign.v1");
    } catch (error) {
      return this.rest({ name: "stopped", cause: { reason: "bad_url", error } });
    }
    const deadline = new Deadline(now + (this.options.connectTimeoutMs ?? 10_000));
    const link: Link = (this.link = { socket, deadline, pingAt: Infinity, readyAt: Infinity, isPaused: false });
    const on = <Event>(handle: (event: Event) => unknown) => (event: Event) => {
      if (this.link !== link) return;
      handle(event);
      this.advance();
    };
    socket.binaryType = "arraybuffer";
    socket.onopen = on(() => this.logIn(link));
    socket.onmessage = on(({ data }: { data: unknown }) => typeof data !== "string" && this.receive(link, new Uint8Array(data as ArrayBuffer)));
    socket.onclose = on(({ code }: { code?: number }) => this.closedByRelay(link, code ?? 1006));
    // Some runtimes send no close event after a failed handshake.
    socket.onerror = on(() => this.current.name === "connecting" && this.closedByRelay(link, 1006));
    if (this.current.name !== "connecting") this.become({ name: "connecting" });
  }

  private async logIn(link: Link): Promise<void> {
    [link.deadline, link.pingAt] = [undefined, this.clock.now() + HEARTBEAT_MS];
    this.become({ name: "logging_in" });
    const request = async <Type extends RequestType>(type: Type, fields: Fields<Type>) => {
      const outcome = this.link === link ? await this.call(this.outbox.lanes.login, type, fields) : undefined;
      if (outcome?.status === "answered") return outcome.reply;
      if (outcome?.status === "sent") return undefined;
      throw outcome?.status === "refused" ? outcome.error : new Error("The relay has not answered the login");
    };
    try {
      await this.options.login?.(request as LoginRequest);
      if (this.link !== link) return;
      link.readyAt = this.clock.now();
      this.become({ name: "ready" });
    } catch (error) {
      if (this.link !== link) return;
      [link.failure, link.deadline] = [{ reason: "login_failed", error }, new Deadline(this.clock.now() + LAST_WORDS_MS)];
    }
    this.advance();
  }

  private write(link: Link, now: number): void {
    const envelopes = link.pong ? [link.pong] : [];
    link.pong = undefined;
    if (now >= link.pingAt) {
      envelopes.push(encodeEnvelope("PING", "heartbeat"));
      link.pingAt = now + HEARTBEAT_MS;
      link.deadline ??= new Deadline(now + (this.options.pongTimeoutMs ?? 10_000));
    }
    const { login, application } = this.outbox.lanes;
    const isReady = this.current.name === "ready";
    for (const messageId of isReady ? this.inbox.acks.splice(0) : []) {
      envelopes.push(encodeEnvelope("MESSAGE_ACK", "ack", encodePayload("MESSAGE_ACK", { messageId })));
    }
    envelopes.push(...this.outbox.next(isReady && login.length === 0 ? application : login, now + (this.options.requestTimeoutMs ?? 30_000)));
    try {
      for (const envelope of envelopes) link.socket.send(envelope);
    } catch {
      // The close event or the heartbeat ends a socket that cannot be written to.
    }
  }

  private receive(link: Link, bytes: Uint8Array): void {
    if (!link.failure) link.deadline = undefined;
    let decoded;
    try {
      decoded = decode(bytes);
    } catch (error) {
      return this.report(error);
    }
    const { id, content } = decoded;
    link.lastError = content instanceof RelayError ? content : undefined;
    if (isRateLimit(content)) this.hold(Math.max(content.retryAfterMs || USUAL_HOLD_MS, LEAST_HOLD_MS));
    if (!content || this.outbox.answer(id, content)) return;
    if (content instanceof RelayError) {
      if (!content.fatal && !isRateLimit(content)) this.report(content);
    } else if (content.type === "PING") {
      link.pong = encodeEnvelope("PONG", id, encodePayload("PONG", { timestamp: content.message.timestamp }));
    } else if (this.options.onPush && content.type !== "PONG" && !/^(ack$|call-)/.test(id)) {
      this.inbox.add(content as Push, bytes.length);
    }
  }

  /** Pauses the reading, or where that cannot be done gives the connection up, when too many pushes wait. */
  private regulate(link: Link): void {
    const isFull = this.inbox.bytes >= MAX_BYTES_AHEAD;
    const awaitsAnswer = this.outbox.inFlight !== undefined || this.current.name !== "ready";
    const mustPause = isFull || (this.inbox.length >= (this.options.maxPushes ?? 1024) && !awaitsAnswer);
    if (!link.socket.pause) {
      if (isFull) this.lose({ reason: "too_many_pushes" });
    } else if (mustPause !== link.isPaused) {
      link.isPaused = mustPause;
      link.socket[mustPause ? "pause" : "resume"]?.();
    }
  }

  private closedByRelay(link: Link, code: number): void {
    const error = link.lastError?.fatal || this.current.name === "logging_in" ? link.lastError : undefined;
    const action = CLOSE_ACTIONS[code] ?? "go_by_error";
    this.lose(link.failure && code === 1006 ? link.failure : { reason: "closed_by_relay", code, action, error });
  }

  private lose(cause: Cause): void {
    const error = "error" in cause && cause.error instanceof RelayError ? cause.error : undefined;
    const retryAfterMs = error?.retryAfterMs ?? 0;
    const isFinal =
      cause.reason === "closed_by_relay"
        ? cause.action !== "reconnect" && !(cause.action === "go_by_error" && retryAfterMs > 0)
        : error?.retry === "never" || error?.retry === "after_login";
    if (isFinal) return this.rest({ name: "stopped", cause });
    const now = this.clock.now();
    if (this.link && now - this.link.readyAt >= LONGEST_DELAY_MS) this.delay = FIRST_DELAY_MS;
    this.dropLink(cause.reason === "no_pong");
    this.hold(retryAfterMs);
    this.connectAt = Math.max(now, this.heldUntil) + Math.round(this.delay * (0.5 + Math.random() / 2));
    this.delay = Math.min(2 * this.delay, LONGEST_DELAY_MS);
    this.become({ name: "waiting", cause, delayMs: this.connectAt - now });
  }

  private rest(state: State): void {
    this.dropLink(false);
    this.outbox.abandon(this.outbox.lanes.application);
    this.clock.wakeAt(Infinity, this.advance);
    this.become(state);
  }

  private dropLink(isDead: boolean): void {
    const socket = this.link?.socket;
    this.link = undefined;
    this.outbox.end({ status: "unknown", reason: "disconnected" });
    this.outbox.abandon(this.outbox.lanes.login);
    socket?.resume?.();
    if (isDead && socket?.terminate) socket.terminate();
    else socket?.close(1000);
  }

  private hold(waitMs: number): void {
    this.heldUntil = Math.max(this.heldUntil, this.clock.now() + waitMs);
  }

  private isAtRest(): boolean {
    return this.current.name === "closed" || this.current.name === "stopped";
  }

  /** The application hears of it when the client's own work is done, so it may call any method. */
  private become(state: State): void {
    this.current = state;
    Promise.resolve(state).then(this.options.onState).catch(this.report);
  }

  private readonly report = (error: unknown): void => {
    Promise.resolve(error).then(this.options.onError ?? console.error).catch(console.error);
  };
}
