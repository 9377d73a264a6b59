// What an application gives the client, and what it gets back.

import type { CloseAction, REPLIES } from "./gen/catalog.js";
import type { Fields, Push, RelayError, Reply, RequestType } from "./wire.js";

/** How a message has ended. Only `not_sent` and a refusal with 3004 are always safe to send again. */
export type Outcome<Type extends RequestType = RequestType> =
  | ((typeof REPLIES)[Type] extends readonly [] ? never : { status: "answered"; reply: Reply<Type> })
  | ((typeof REPLIES)[Type] extends readonly [unknown, ...unknown[]] ? never : { status: "sent" })
  | { status: "refused"; error: RelayError }
  | { status: "not_sent"; reason: "outbox_full" | "closed" }
  | { status: "unknown"; reason: "timeout" | "disconnected" };

/** Why a connection has ended, or was not made. */
export type Cause =
  | { reason: "closed_by_relay"; code: number; action: CloseAction; error: RelayError | undefined }
  | { reason: "login_failed" | "bad_url"; error: unknown }
  | { reason: "connect_timeout" | "no_pong" | "too_many_pushes" };

/** After `stopped` only the user can help, and `open()` tries again. */
export type State =
  | { name: "closed" | "connecting" | "logging_in" | "ready" }
  | { name: "waiting"; cause: Cause; delayMs: number }
  | { name: "stopped"; cause: Cause };

/** Sends one message of a login, ahead of the outbox. It throws a `RelayError` if that is refused. */
export type LoginRequest = <Type extends RequestType>(type: Type, fields: Fields<Type>) => Promise<Reply<Type>>;

/** The part of a WebSocket that the client uses. `pause`, `resume` and `terminate` are those of Node's `ws`. */
export interface Socket {
  binaryType: string;
  onopen: ((event: never) => void) | null;
  onmessage: ((event: never) => void) | null;
  onerror: ((event: never) => void) | null;
  onclose: ((event: never) => void) | null;
  send(data: Uint8Array<ArrayBuffer>): void;
  close(code?: number): void;
  pause?(): void;
  resume?(): void;
  terminate?(): void;
}

export interface Options {
  /** Such as `wss://chat.example.org/ws`. */
  url: string;
  /** Is asked on each new connection. A `RelayError` that no waiting mends stops the client, and any other error is tried again. */
  login?: (request: LoginRequest) => Promise<unknown>;
  /** Gets one push at a time. A message is acknowledged when this has returned, and not if it throws or is missing. */
  onPush?: (push: Push) => unknown;
  /** Is told each change of state. */
  onState?: (state: State) => void;
  /** Gets errors that answer no waiting request, and what the other callbacks throw. Default: `console.error`. */
  onError?: (error: unknown) => void;
  /** Default: the global one. */
  WebSocket?: new (url: string, protocol: string) => Socket;
  /** The time for opening a socket. Default: 10,000. */
  connectTimeoutMs?: number;
  /** The time for the answer to a `PING`. Default: 10,000. */
  pongTimeoutMs?: number;
  /** The time for a reply, from when its request has left. Default: 30,000. */
  requestTimeoutMs?: number;
  /** How many messages may wait to be sent. Default: 10,000. */
  maxOutbox?: number;
  /** How many pushes may wait for `onPush` before reading pauses. Default: 1,024. */
  maxPushes?: number;
}
