//! The rules that a relay is held to.

mod delivery;
mod handshake;
mod limits;
mod messages;
mod target;

pub(super) use target::Target;

use super::rule::{Rule, rules};

#[rustfmt::skip]
pub(super) const RULES: &[Rule<Target>] = rules! {
    "subprotocol" Sovereign Quick handshake::subprotocol: "A handshake that offers `sovereign.v1` is answered with that subprotocol.";
    "other-subprotocol" Sovereign Quick handshake::other_subprotocol: "One that offers only another version is refused, or closed at once.";
    "no-subprotocol" Added Quick handshake::no_subprotocol: "One that offers none is served.";
    "plain-http" Added Quick handshake::plain_http: "A request without an upgrade gets 426.";
    "wrong-method" Added Quick handshake::wrong_method: "A `POST` gets 405.";
    "login" Sovereign Quick handshake::login: "An `AUTH_REQUEST` with a token as its name gets `AUTH_SUCCESS`.";
    "failed-login" Sovereign Quick handshake::failed_login: "A login that is refused gets `AUTH_ERROR`.";
    "login-first" Sovereign Quick handshake::login_first: "A `MESSAGE_SEND` before the login is refused.";
    "ping-before-login" Added Quick handshake::ping_before_login: "A `PING` is answered before the login.";
    "ping" Sovereign Quick messages::ping: "A `PING` gets a `PONG` with the same timestamp.";
    "websocket-ping" Sovereign Quick messages::websocket_ping: "A WebSocket ping gets a pong.";
    "reply-id" Sovereign Quick messages::reply_id: "A reply repeats the `request_id`.";
    "error-id" Sovereign Quick messages::error_id: "An error repeats the `request_id`.";
    "fragments" Sovereign Quick messages::fragments: "A message may come in several frames.";
    "unknown-field" Sovereign Quick messages::unknown_field: "A field that the schema lacks is ignored.";
    "bad-payload" Sovereign Quick messages::bad_payload: "A payload that is not what its type names gets 3001.";
    "unknown-type" Sovereign Quick messages::unknown_type: "An unknown type gets 3002.";
    "server-type" Added Quick messages::server_type: "A type that only servers send gets 3002.";
    "bad-envelope" Sovereign Quick messages::bad_envelope: "Bytes that are no envelope get 3005.";
    "long-id" Added Quick messages::long_id: "A `request_id` of over 256 bytes gets 3005.";
    "text" Sovereign Quick messages::text: "A text message gets 3005, or close code 1003.";
    "lives-on" Sovereign Quick messages::lives_on: "After a bad payload, an unknown type and a bad envelope, the connection goes on.";
    "error-unanswered" Added Quick messages::error_unanswered: "A client's `ERROR` gets no answer.";
    "largest-envelope" Sovereign Quick limits::largest_envelope: "An envelope of 65,536 bytes is served.";
    "oversized" Sovereign Quick limits::oversized: "One byte more gets 3003, or close code 1009.";
    "oversized-lives-on" Added Quick limits::oversized_lives_on: "The connection goes on after that.";
    "rate-limit" Sovereign Quick limits::rate_limit: "Of 60 messages at once, some get 3004, or they are slowed down.";
    "retry-after" Sovereign Quick limits::retry_after: "A 3004 has a `retry_after_ms`, after which a message is accepted.";
    "fatal-then-close" Sovereign Quick limits::fatal_then_close: "If twelve bad envelopes end the connection, a fatal error comes and then a Close frame.";
    "confirmation" Sovereign Quick delivery::confirmation: "A `MESSAGE_SEND` is confirmed by a `MESSAGE_RECEIVE` that has its `request_id`.";
    "delivery" Sovereign Quick delivery::delivery: "Another member is pushed the same payload, without a `request_id`.";
    "redelivery" Sovereign Quick delivery::redelivery: "What was not acknowledged when the connection was cut comes again after the next login.";
    "ack" Sovereign Quick delivery::ack: "What was acknowledged does not.";
    "non-member" Sovereign Quick delivery::non_member: "A post to a group from outside it gets 2002.";
    "login-timeout" Sovereign Slow limits::login_timeout: "A connection that does not log in is closed with 4001 after 10 s.";
    "idle-timeout" Sovereign Slow limits::idle_timeout: "A silent connection is closed after 90 s.";
    "connection-cap" Sovereign Abusive limits::connection_cap: "A user's sixth connection closes the oldest with 4003.";
    "flood" Added Abusive limits::flood: "A flood that goes on after 300 refusals is closed with 4007.";
};
