// Protobuf for the schema that the server describes.

/** @typedef {{ name: string, number: number, type: string, repeated?: boolean, message?: string }} Field */
/** @typedef {{ name: string, number: number, payload: string, sender: string, replies: string[] }} MessageType */
/** @typedef {Uint8Array<ArrayBuffer>} Bytes */
/** @typedef {string | number | bigint | boolean | Bytes | object | undefined} Value */
/** @typedef {Record<string, Value>} Fields */
/** @typedef {{ name: string, id: string, payload: Bytes, fields: Fields | string }} Opened */

const VARINT = 0;
const DELIMITED = 2;
/** The sizes of the other wire types, which only an unknown field can have. @type {Record<number, number | undefined>} */
const FIXED_BYTES = { 1: 8, 5: 4 };
const NUMERIC = ["int32", "int64", "uint32", "bool", "enum"];

/** @param {Field} field */
export const isNumeric = (field) => NUMERIC.includes(field.type);
/** @param {string} text */
export const utf8 = (text) => new TextEncoder().encode(text);
/** @param {Uint8Array} bytes */
export const hex = (bytes) => Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join(" ");

/** `undefined` unless they are UTF-8. @param {Uint8Array} bytes */
export function asText(bytes) {
  try {
    return new TextDecoder("utf-8", { fatal: true, ignoreBOM: true }).decode(bytes);
  } catch {
    return undefined;
  }
}

/**
 * Reads bytes as people paste them, or says why not.
 * @param {string} text @param {string} notation @returns {Bytes | string}
 */
export function readBytes(text, notation) {
  if (notation === "base64") {
    try {
      return Uint8Array.from(atob(text.replaceAll("-", "+").replaceAll("_", "/")), (letter) => letter.charCodeAt(0));
    } catch {
      return "This is not base64.";
    }
  }
  const words = text.replace(/0x|\\x/gi, " ").split(/[\s,:[\]]+/).filter(Boolean);
  const bad = words.find((word) => !/^(([0-9a-f]{2})+|[0-9a-f])$/i.test(word));
  if (bad) return `"${bad.slice(0, 20)}" is not pairs of hex digits.`;
  return Uint8Array.from(words.flatMap((word) => word.match(/..?/g) ?? []), (pair) => parseInt(pair, 16));
}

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
   * What can be read of an envelope. A string in place of it, or of its `fields`, says where the decoding fails.
   * @param {Bytes} bytes @returns {Opened | string}
   */
  open(bytes) {
    const envelope = this.decode("Envelope", bytes);
    if (typeof envelope === "string") return envelope;
    const [type, payload] = [this.types.find((type) => type.number === envelope.type), /** @type {Bytes} */ (envelope.payload ?? new Uint8Array())];
    const fields = type ? this.decode(type.payload, payload) : "The schema has no such type.";
    return { name: type?.name ?? `Type ${envelope.type ?? 0}`, id: String(envelope.request_id ?? ""), payload, fields };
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
   * A string says where the bytes stop being that message.
   * @param {string} name @param {Bytes} bytes @returns {Fields | string}
   */
  decode(name, bytes) {
    /** @type {Fields} */
    const values = {};
    const cursor = { bytes, at: 0 };
    while (cursor.at < bytes.length) {
      const start = cursor.at;
      const key = Number(readVarint(cursor) ?? 0);
      const [number, wireType] = [Math.floor(key / 8), key % 8];
      const field = this.messages[name].find((field) => field.number === number);
      /** @param {string} problem */
      const failure = (problem) => `${name} fails at byte ${start}: ${field?.name ?? `field ${number}`} ${problem}.`;
      if (number === 0 || number >= 2 ** 29) return `${name} fails at byte ${start}: no field begins there.`;
      if (field ? wireType !== (isNumeric(field) ? VARINT : DELIMITED) : ![VARINT, DELIMITED, 1, 5].includes(wireType)) return failure(`has wire type ${wireType}`);
      const raw = FIXED_BYTES[wireType] ?? readVarint(cursor);
      if (raw === undefined) return failure("is cut off");
      const length = wireType === VARINT ? 0 : Number(raw);
      if (length > bytes.length - cursor.at) return failure(`needs ${length} bytes, and ${bytes.length - cursor.at} follow`);
      const content = bytes.subarray(cursor.at, (cursor.at += length));
      if (field?.type === "string" && asText(content) === undefined) return failure("is not UTF-8");
      if (!field) continue;
      const value = this.#convert(field, wireType === VARINT ? BigInt(raw) : content);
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
