// Protobuf for the schema that the server describes.

/** @typedef {{ name: string, number: number, type: string, repeated?: boolean, message?: string }} Field */
/** @typedef {{ name: string, number: number, payload: string, sender: string }} MessageType */
/** @typedef {Uint8Array<ArrayBuffer>} Bytes */
/** @typedef {string | number | bigint | boolean | Bytes | object | undefined} Value */
/** @typedef {Record<string, Value>} Fields */
/** @typedef {{ name: string, id: string, fields: Fields | undefined }} Opened */

const VARINT = 0;
const DELIMITED = 2;
const NUMERIC = ["int32", "int64", "uint32", "bool", "enum"];

/** @param {Field} field */
export const isNumeric = (field) => NUMERIC.includes(field.type);
/** @param {string} text */
export const utf8 = (text) => new TextEncoder().encode(text);
/** @param {Uint8Array} bytes */
export const hex = (bytes) => Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join(" ");

export class Schema {
  /** @param {{ types: MessageType[], messages: Record<string, Field[]> }} description */
  constructor({ types, messages }) {
    this.types = types;
    this.messages = messages;
  }

  /** @param {string} name One that the schema has. */
  type(name) {
    return /** @type {MessageType} */ (this.types.find((type) => type.name === name));
  }

  /**
   * An envelope whose payload is either ready bytes or the fields of the type's message.
   * @param {string} typeName @param {string} id @param {Bytes | Fields} payload
   */
  envelope(typeName, id, payload) {
    const type = this.type(typeName);
    const bytes = payload instanceof Uint8Array ? payload : this.encode(type.payload, payload);
    return this.encode("Envelope", { type: type.number, request_id: id, payload: bytes });
  }

  /**
   * What can be read of an envelope: `fields` is missing if the payload does not decode.
   * @param {Bytes} bytes @returns {Opened | undefined}
   */
  open(bytes) {
    const envelope = this.decode("Envelope", bytes);
    if (!envelope) return undefined;
    const type = this.types.find((type) => type.number === envelope.type);
    const fields = type && this.decode(type.payload, /** @type {Bytes} */ (envelope.payload ?? new Uint8Array()));
    return { name: type?.name ?? `Type ${envelope.type ?? 0}`, id: String(envelope.request_id ?? ""), fields };
  }

  /** @param {string} name @param {Fields} values */
  encode(name, values) {
    const parts = this.messages[name].flatMap((field) =>
      [values[field.name] ?? []].flat().flatMap((value) => {
        if (isNumeric(field)) return [varint((field.number << 3) | VARINT), varint(String(value))];
        const bytes = value instanceof Uint8Array ? value : utf8(String(value));
        return [varint((field.number << 3) | DELIMITED), varint(bytes.length), bytes];
      }),
    );
    return Uint8Array.from(parts.flatMap((part) => Array.from(part)));
  }

  /**
   * `undefined` if the bytes are not that message.
   * @param {string} name @param {Bytes} bytes @returns {Fields | undefined}
   */
  decode(name, bytes) {
    /** @type {Fields} */
    const values = {};
    const cursor = { bytes, at: 0 };
    while (cursor.at < bytes.length) {
      const key = Number(readVarint(cursor));
      /** @type {bigint | Bytes | undefined} */
      let raw = readVarint(cursor);
      if (raw === undefined || ![VARINT, DELIMITED].includes(key & 7)) return undefined;
      if ((key & 7) === DELIMITED) raw = bytes.subarray(cursor.at, (cursor.at += Number(raw)));
      if (cursor.at > bytes.length) return undefined;
      const field = this.messages[name].find((field) => field.number === key >> 3);
      if (!field) continue;
      if (isNumeric(field) !== (typeof raw === "bigint")) return undefined;
      const value = this.#convert(field, raw);
      values[field.name] = field.repeated ? [values[field.name] ?? [], [value]].flat() : value;
    }
    return values;
  }

  /** @param {Field} field @param {bigint | Bytes} raw @returns {Value} */
  #convert({ type, message }, raw) {
    if (typeof raw !== "bigint") {
      if (message) return this.decode(message, raw);
      return type === "string" ? new TextDecoder().decode(raw) : raw;
    }
    if (type === "bool") return raw !== 0n;
    return type === "int64" ? BigInt.asIntN(64, raw) : Number(BigInt.asIntN(64, raw));
  }
}

/** @param {string | number} value */
function varint(value) {
  const bytes = [];
  let rest = BigInt.asUintN(64, BigInt(value));
  for (; rest > 127n; rest >>= 7n) bytes.push(Number(rest & 127n) | 128);
  return [...bytes, Number(rest)];
}

/** @param {{ bytes: Bytes, at: number }} cursor */
function readVarint(cursor) {
  for (let value = 0n, shift = 0n; cursor.at < cursor.bytes.length; shift += 7n) {
    const byte = cursor.bytes[cursor.at++];
    value |= BigInt(byte & 127) << shift;
    if (byte < 128) return value;
  }
  return undefined;
}
