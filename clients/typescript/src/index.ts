import "./text.js";

export { Client } from "./client.js";
export { CLOSE_ACTIONS, type CloseAction, ErrorCode, type Retry } from "./gen/catalog.js";
export type * as proto from "./gen/messages_pb.js";
export type { Cause, LoginRequest, Options, Outcome, Socket, State } from "./types.js";
export { type Fields, type Push, RelayError, type Reply, type RequestType } from "./wire.js";
