// Envelopes, and the errors that they carry.

import "./text.js";
import { type MessageInitShape, type MessageShape, create, fromBinary, toBinary } from "@bufbuild/protobuf";
import { type REPLIES, RETRIES, type Retry, SCHEMAS, type ServerType } from "./gen/catalog.js";
import { EnvelopeSchema, MessageType } from "./gen/messages_pb.js";

/** A type that a client sends. */
export type RequestType = keyof typeof REPLIES;

/** The fields of a message of this type. Any may be left out. */
export type Fields<Type extends RequestType> = MessageInitShape<(typeof SCHEMAS)[Type]>;

/** A message with its type, which tells TypeScript its fields. */
export type Typed<Type extends keyof typeof SCHEMAS> = { [T in Type]: { type: T; message: MessageShape<(typeof SCHEMAS)[T]> } }[Type];

/** What answers a message of this type. */
export type Reply<Type extends RequestType> = Typed<(typeof REPLIES)[Type][number]>;

/** A message that answers no request. */
export type Push = Typed<Exclude<ServerType, "ERROR" | "AUTH_ERROR" | "PING" | "PONG">>;

export type Incoming = Typed<keyof typeof SCHEMAS>;

/** An `ERROR` or an `AUTH_ERROR`. Its `message` is the relay's text, so show it as text. */
export class RelayError extends Error {
  override name = "RelayError";
  /** Whether the same request may succeed later. */
  readonly retry: Retry;
  /** How long the relay has asked the client to wait, or 0. */
  readonly retryAfterMs: number;

  constructor(
    /** One of `ErrorCode`, or of a relay's own. */
    readonly code: number,
    message: string,
    /** Whether the relay closes the connection next. */
    readonly fatal = false,
    retryAfterMs = 0,
  ) {
    super(message || `error ${code}`);
    // An AUTH_ERROR has the wait only in its text.
    this.retryAfterMs = retryAfterMs || Number(/retry_after_ms=(\d{1,10})$/.exec(message)?.[1] ?? 0);
    this.retry = this.retryAfterMs > 0 ? "after_wait" : (RETRIES[code] ?? "never");
  }
}

export function encodePayload<Type extends RequestType>(type: Type, fields: Fields<Type>): Uint8Array {
  return toBinary(SCHEMAS[type], create(SCHEMAS[type], fields));
}

export function encodeEnvelope(type: RequestType, requestId: string, payload: Uint8Array = new Uint8Array()) {
  return toBinary(EnvelopeSchema, create(EnvelopeSchema, { type: MessageType[type], requestId, payload }));
}

/** It throws for bytes that do not decode. A type that is newer than this package has no `content`. */
export function decode(bytes: Uint8Array): { id: string; content?: Incoming | RelayError } {
  const { type: number, requestId: id, payload } = fromBinary(EnvelopeSchema, bytes);
  const type = MessageType[number] as keyof typeof SCHEMAS;
  if (!(type in SCHEMAS)) return { id };
  const incoming = { type, message: fromBinary(SCHEMAS[type], payload) } as Incoming;
  if (incoming.type === "AUTH_ERROR") return { id, content: new RelayError(incoming.message.errorCode, incoming.message.message) };
  if (incoming.type !== "ERROR") return { id, content: incoming };
  const { code, message, fatal, retryAfterMs } = incoming.message;
  return { id, content: new RelayError(code, message, fatal, retryAfterMs) };
}
