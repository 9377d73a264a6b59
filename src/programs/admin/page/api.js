// The admin API, and the shapes of its answers.

/** @typedef {{ kind: string, severity: "failure" | "warning", cause: string, since: string, advice: string }} Problem */
/** @typedef {{ id: string, user: string | null, name: string | null, address: string | null, age_seconds: number, held_bytes: number, errors: number, bytes_in: number, bytes_out: number }} Connection */
/** @typedef {{ user?: string, name?: string | null, address?: string, until: string | null, reason: string }} Ban */
/** @typedef {{ uptime_ms: number, connections: number, held_bytes: number, messages: Record<string, number>, errors: Record<string, number> }} Sample */
/** @typedef {{ count: number, last_at: string }} Repeated */
/**
 * The fields that may be missing are the gateway's.
 * @typedef {object} User
 * @property {string} user
 * @property {string | null} name
 * @property {Connection[]} connections
 * @property {Ban | null} ban
 * @property {string | null} [address]
 * @property {string} [last_seen]
 * @property {{ count: number, bytes: number, oldest: { id: string | null, type: string, age_seconds: number, bytes: number }[] } | null} [kept]
 * @property {(Repeated & { code: number, name: string | null, from: string })[]} [errors]
 * @property {(Repeated & { code: number | null })[]} [closes]
 * @property {(Repeated & { why: string })[]} [dropped]
 */
/**
 * @typedef {object} Status
 * @property {string} version
 * @property {Problem[]} problems
 * @property {boolean} ready
 * @property {{ seconds_left: number | null } | null} maintenance
 * @property {number} connections
 * @property {number} max_connections
 * @property {number} users
 * @property {number} held_bytes
 * @property {number} memory_budget
 * @property {number | null} kept_messages
 * @property {number | null} kept_bytes
 * @property {Ban[]} bans
 * @property {boolean} bans_for_good
 * @property {Record<string, string>} limits
 * @property {Record<string, string>} error_names
 * @property {Sample[]} history
 */

const PATIENCE_MS = 5000;

/** Its message is for the operator. The status is 0 if no answer came. */
export class Failure extends Error {
  /** @param {number} status @param {string} message */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/**
 * Keeps the token for this tab. Returns false for a text that no header could carry.
 * @param {string} text
 */
export function setToken(text) {
  const token = text.replace(/^[\s‘-‟\u200b]+|[\s‘-‟\u200b]+$/gu, "");
  if (!/^[!-~]+$/.test(token)) return false;
  sessionStorage.setItem("token", token);
  return true;
}

/**
 * A GET, or with a body a POST.
 * @template Answer
 * @param {string} path
 * @param {object} [body]
 * @returns {Promise<Answer>}
 */
export async function call(path, body) {
  const token = sessionStorage.getItem("token");
  const response = await fetch(`api/${path}`, {
    headers: token ? { Authorization: `Bearer ${token}` } : {},
    signal: AbortSignal.timeout(PATIENCE_MS),
    ...(body && { method: "POST", body: JSON.stringify(body) }),
  }).catch(() => undefined);
  // What is no JSON comes from a proxy that cannot reach the server.
  const answer = await response?.json().catch(() => undefined);
  if (!response || !answer) throw new Failure(0, "The server does not answer");
  if (!response.ok) throw new Failure(response.status, answer.error?.message ?? "The server has refused this");
  return answer;
}
