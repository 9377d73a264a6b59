//! The rules that a client is held to. Each is a scene, for which the client is started anew.

mod scenes;
mod stage;

pub(super) use stage::Program;

use super::rule::{Rule, rules};

#[rustfmt::skip]
pub(super) const RULES: &[Rule<Program>] = rules! {
    "client-subprotocol" Sovereign Quick scenes::subprotocol: "It offers the subprotocol `sovereign.v1`.";
    "client-login-first" Sovereign Quick scenes::login_first: "Its posts wait for the answer to its login.";
    "client-request-ids" Sovereign Quick scenes::request_ids: "Each post has a `request_id` of its own.";
    "client-waits" Sovereign Quick scenes::waits: "After a 3004 it sends nothing before `retry_after_ms`.";
    "client-order" Added Quick scenes::order: "Forty posts under a rate limit each arrive once and in order, without earning a ban.";
    "client-no-resend" Added Quick scenes::no_resend: "A post that was unanswered at a close is not sent again.";
    "client-unknown-error" Sovereign Quick scenes::unknown_error: "It goes on after an error whose code it does not know.";
    "client-acks" Sovereign Quick scenes::acks: "It prints a push, and acknowledges it.";
    "client-repeat" Sovereign Quick scenes::repeat: "It prints a repeated push once.";
    "client-login-backlog" Added Quick scenes::login_backlog: "It prints all of 1,500 pushes that come before its login's answer, in order.";
    "client-pong" Sovereign Quick scenes::pong: "It answers the relay's `PING`.";
    "client-reconnects" Sovereign Quick scenes::reconnects: "It connects again after each close code whose action is `reconnect`.";
    "client-stops" Added Quick scenes::stops: "It exits with 1 after each other close code.";
    "client-retry-after" Added Quick scenes::retry_after: "It stays away for a fatal error's `retry_after_ms`.";
    "client-backoff" Sovereign Quick scenes::backoff: "Its delay grows while each connection is closed at once.";
    "client-heartbeat" Sovereign Slow scenes::heartbeat: "It sends a `PING` within 35 s.";
    "client-silent-server" Sovereign Slow scenes::silent_server: "It leaves a relay that answers nothing, within 70 s.";
};
