// Envelopes by protobufjs, which shares no code with what is tested.

import protobuf from "protobufjs";

const schema = await protobuf.load(new URL("../../proto/messages.proto", import.meta.url).pathname);
export const TYPES = schema.lookupEnum("MessageType").values;
export const encode = (name, fields) => schema.lookupType(name).encode(fields).finish();
export const decode = (name, bytes) => schema.lookupType(name).decode(bytes);
export const envelope = (type, name, fields, requestId = "") => encode("Envelope", { type: TYPES[type], requestId, payload: encode(name, fields) });
