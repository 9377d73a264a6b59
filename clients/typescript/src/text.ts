// Hermes may lack TextEncoder and TextDecoder, which protobuf-es needs as soon as a schema is loaded.

import { configureTextEncoding } from "@bufbuild/protobuf/wire";

const LONE_SURROGATE = /[\ud800-\udbff][\udc00-\udfff]|([\ud800-\udfff])/g;

const wellFormed = (text: string) => text.replace(LONE_SURROGATE, (pair, lone?: string) => (lone ? "\ufffd" : pair));

if (typeof TextEncoder === "undefined" || typeof TextDecoder === "undefined") {
  configureTextEncoding({
    checkUtf8: (text) => wellFormed(text) === text,
    encodeUtf8(text) {
      const parts = encodeURIComponent(wellFormed(text)).match(/%..|./g) ?? [];
      return Uint8Array.from(parts, (part) => (part.length === 1 ? part.charCodeAt(0) : parseInt(part.slice(1), 16)));
    },
    decodeUtf8: (bytes) => decodeURIComponent(Array.from(bytes, (byte) => `%${byte.toString(16).padStart(2, "0")}`).join("")),
  });
}
