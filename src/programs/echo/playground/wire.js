// Protobuf for the schema that the server describes.

const VARINT = 0;
const DELIMITED = 2;
const NUMERIC = ["int32", "int64", "uint32", "bool", "enum"];

export const isNumeric = (field) => NUMERIC.includes(field.type);
export const utf8 = (text) => new TextEncoder().encode(text);
export const hex = (bytes) => Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join(" ");

export class Schema {
  constructor({ types, messages }) {
    this.types = types;
    this.messages = messages;
  }

  type(name) {
    return this.types.find((type) => type.name === name);
  }

  /** An envelope whose payload is either ready bytes or the fields of the type's message. */
  envelope(typeName, id, payload) {
    const type = this.type(typeName);
    const bytes = payload instanceof Uint8Array ? payload : this.encode(type.payload, payload);
    return this.encode("Envelope", { type: type.number, request_id: id, payload: bytes });
  }

  /** What can be read of an envelope: `fields` is missing if the payload does not decode. */
  open(bytes) {
    const envelope = this.decode("Envelope", bytes);
    if (!envelope) return undefined;
    const type = this.types.find((type) => type.number === envelope.type);
    const fields = type && this.decode(type.payload, envelope.payload ?? new Uint8Array());
    return { name: type?.name ?? `Type ${envelope.type ?? 0}`, id: envelope.request_id ?? "", fields };
  }

  encode(name, values) {
    const parts = this.messages[name].flatMap((field) =>
      [values[field.name] ?? []].flat().flatMap((value) => {
        if (isNumeric(field)) return [varint((field.number << 3) | VARINT), varint(value)];
        const bytes = typeof value === "string" ? utf8(value) : value;
        return [varint((field.number << 3) | DELIMITED), varint(bytes.length), bytes];
      }),
    );
    return Uint8Array.from(parts.flatMap((part) => Array.from(part)));
  }

  /** `undefined` if the bytes are not that message. */
  decode(name, bytes) {
    const values = {};
    const cursor = { bytes, at: 0 };
    while (cursor.at < bytes.length) {
      const key = Number(readVarint(cursor));
      let raw = readVarint(cursor);
      if (raw === undefined || ![VARINT, DELIMITED].includes(key & 7)) return undefined;
      if ((key & 7) === DELIMITED) raw = bytes.subarray(cursor.at, (cursor.at += Number(raw)));
      if (cursor.at > bytes.length) return undefined;
      const field = this.messages[name].find((field) => field.number === key >> 3);
      if (!field) continue;
      if (isNumeric(field) !== (typeof raw === "bigint")) return undefined;
      const value = this.#convert(field, raw);
      values[field.name] = field.repeated ? [...(values[field.name] ?? []), value] : value;
    }
    return values;
  }

  #convert(field, raw) {
    switch (field.type) {
      case "bytes": return raw;
      case "string": return new TextDecoder().decode(raw);
      case "message": return this.decode(field.message, raw);
      case "bool": return raw !== 0n;
      case "int64": return BigInt.asIntN(64, raw);
      default: return Number(BigInt.asIntN(64, raw));
    }
  }
}

function varint(value) {
  const bytes = [];
  let rest = BigInt.asUintN(64, BigInt(value));
  for (; rest > 127n; rest >>= 7n) bytes.push(Number(rest & 127n) | 128);
  return [...bytes, Number(rest)];
}

function readVarint(cursor) {
  for (let value = 0n, shift = 0n; cursor.at < cursor.bytes.length; shift += 7n) {
    const byte = cursor.bytes[cursor.at++];
    value |= BigInt(byte & 127) << shift;
    if (byte < 128) return value;
  }
  return undefined;
}
