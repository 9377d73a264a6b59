//! The wire contract as a state machine: a message and the time go in, a verdict comes out.
//!
//! It has no socket and no clock.

mod deadlines;
mod incoming;
mod lateness;
mod limiter;
mod offences;
mod user_limiter;
mod window;

pub use incoming::{Incoming, PEEK_BYTES};
pub use lateness::Lateness;
pub(crate) use limiter::Token;
pub(crate) use user_limiter::UserLimiter;

use crate::{
    config::Config,
    runtime::time::{ServedTime, Time},
    wire::{
        error::{CloseCode, DisconnectReason, Error, ErrorCode},
        message::{Checked, Closing, Peek, ReplyTo, Request, banned, is_unambiguous},
        proto::{MessageType, Ping, Pong},
    },
};
use deadlines::{Deadlines, LoginPhase};
use incoming::Parsed;
use limiter::Limiter;
use offences::{Offence, Offences};
use prost::Message;
use std::sync::Arc;

/// What to do about a message.
#[derive(Debug)]
pub enum Verdict {
    /// Nothing.
    Ignore,
    /// Answer this request with a non-fatal error.
    Reject(ReplyTo, Error),
    /// Answer the heartbeat of this id.
    Pong(String, Pong),
    /// Pass it to [`Protocol::check`] when the handler is free.
    Handle(Request),
    /// The message is paced: this is the verdict, but not before this time.
    Later(Time, Box<Verdict>),
    /// End the connection.
    Close(Closing),
}

/// A message that does not go straight to the handler, with what its bucket has given it.
pub(crate) struct Unusual(Parsed, Token);

/// The rules' state for one connection.
#[derive(Debug)]
pub struct Protocol {
    /// How far the server is behind with the connection. Whoever reads the socket keeps it up to date.
    pub lateness: Lateness,
    config: Arc<Config>,
    limiter: Limiter,
    deadlines: Deadlines,
    offences: Offences,
}

impl Protocol {
    /// The state of a connection that opens `now`.
    pub fn new(config: Arc<Config>, now: impl Into<Time>) -> Self {
        let now = now.into();
        Self {
            lateness: Lateness::default(),
            limiter: Limiter::new(config.rate, now),
            deadlines: Deadlines::new(&config, Lateness::default().served_time(now)),
            offences: Offences::default(),
            config,
        }
    }

    /// Applies the rules that do not depend on earlier requests having been handled.
    pub fn receive(&mut self, incoming: Incoming<'_>, now: impl Into<Time>) -> Verdict {
        let now = now.into();
        match self.admit(incoming, now) {
            Ok(request) => Verdict::Handle(request),
            Err(unusual) => self.receive_unusual(unusual, now),
        }
    }

    /// The first half of [`receive`](Self::receive), which is all that a request for the handler needs.
    #[inline(always)]
    pub(crate) fn admit(&mut self, incoming: Incoming<'_>, now: Time) -> Result<Request, Unusual> {
        self.deadlines.silent_since = Some(self.lateness.served_time(now));
        let request = match incoming.parse() {
            Parsed::Request(request) => request,
            other => {
                let token = self.take_token(other.type_number(), None, now);
                return Err(Unusual(other, token));
            }
        };
        match self.take_token(request.type_number, Some(request.envelope().len()), now) {
            Token::Now if self.is_for_handler(&request) => Ok(self.pass_on(request, now)),
            token => Err(Unusual(Parsed::Request(request), token)),
        }
    }

    /// Notes that so many messages have been pushed which the client is to acknowledge.
    pub(crate) fn expect_acks(&mut self, count: u32) {
        self.limiter.owed_acks = self.limiter.owed_acks.saturating_add(count);
    }

    /// Only a well-formed envelope has a `size`.
    #[inline(always)]
    fn take_token(&mut self, type_number: i32, size: Option<usize>, now: Time) -> Token {
        self.limiter.take(&self.config, type_number, size, now, &mut self.lateness)
    }

    /// The second half of [`receive`](Self::receive).
    #[inline(never)]
    pub(crate) fn receive_unusual(
        &mut self,
        Unusual(message, token): Unusual,
        now: Time,
    ) -> Verdict {
        match token {
            Token::Now => self.judge(message, now),
            Token::At(due) => match self.judge(message, now) {
                verdict @ (Verdict::Ignore | Verdict::Close(_)) => verdict,
                verdict => Verdict::Later(due, Box::new(verdict)),
            },
            Token::Refused { wait, is_flood } => {
                let request = self.reject_to(message.peek());
                if is_flood && let Some(closing) = self.rate_limited(1, now) {
                    return Verdict::Close(closing.answering(request));
                }
                Verdict::Reject(request, Error::new(ErrorCode::RATE_LIMITED).with_retry_after(wait))
            }
        }
    }

    /// The message that a handler would get for `request`.
    #[cfg(feature = "internals")]
    pub fn check(&self, request: &Request) -> Result<crate::wire::message::CheckedMessage, Error> {
        Ok(self.check_in_place(request)?.message(request))
    }

    /// Applies the remaining rules, once the requests before this one have been handled: one of
    /// those may be the login.
    #[inline]
    pub(crate) fn check_in_place(&self, request: &Request) -> Result<Checked, Error> {
        if self.deadlines.login != LoginPhase::Done
            && !request.is_auth()
            && !self.config.types_before_login.contains(&request.type_number)
        {
            return Err(Error::new(ErrorCode::UNKNOWN_MESSAGE_TYPE)
                .with_message("Log in first: authentication is required"));
        }
        Checked::new(request).ok_or_else(|| ErrorCode::MALFORMED_MESSAGE.into())
    }

    /// Counts 3004s towards a ban.
    pub fn rate_limited(&mut self, count: usize, now: Time) -> Option<Closing> {
        let is_abuse = self.count(Offence::RateLimited, count, now);
        is_abuse.then(|| {
            Closing::fatal(DisconnectReason::MessageFlood, banned(self.config.ban_duration))
        })
    }

    /// Counts a control frame or an empty frame.
    pub fn filler_frame(&mut self, now: Time) -> Option<Closing> {
        let is_abuse = self.count(Offence::FillerFrame, 1, now);
        is_abuse.then(|| Closing::silent(DisconnectReason::FrameFlood))
    }

    /// Counts one of a message's very many very small fragments.
    pub fn tiny_fragment(&mut self, now: Time) -> Option<Closing> {
        let is_abuse = self.count(Offence::TinyFragment, 1, now);
        is_abuse.then(|| Closing::silent(DisconnectReason::FrameFlood))
    }

    /// Counts discarded bytes of the oversized message that starts with `head`.
    pub fn discarded(&mut self, bytes: usize, head: &[u8], now: Time) -> Option<Closing> {
        self.count(Offence::DiscardedByte, bytes, now).then(|| self.beyond_discarding(head))
    }

    /// The end of a connection whose message, starting with `head`, is too much to discard.
    pub fn beyond_discarding(&self, head: &[u8]) -> Closing {
        let error = self.too_large().or_close_with(CloseCode::TOO_BIG);
        Closing::fatal(DisconnectReason::OversizeFlood, error)
            .answering(self.reject_to(Peek::new(head)))
    }

    /// Ends the login phase.
    pub fn logged_in(&mut self) {
        self.deadlines.login = LoginPhase::Done;
    }

    /// Notes whether the server reads the socket. The client is not blamed for the time in which it does not.
    #[inline]
    pub fn set_reading(&mut self, is_reading: bool, now: Time) {
        if !is_reading {
            self.deadlines.silent_since = None;
            self.lateness.fall_behind(now);
        } else if self.deadlines.silent_since.is_none() {
            self.deadlines.silent_since = Some(self.lateness.served_time(now));
        }
    }

    /// The first of the deadlines for the login and idleness, with the reason that it gives.
    pub fn deadline(&self) -> Option<(ServedTime, DisconnectReason)> {
        self.deadlines.first(&self.config)
    }

    /// Rules 2 to 5 of `docs/protocol.md`, for a message that has a token.
    fn judge(&mut self, message: Parsed, now: Time) -> Verdict {
        let longest_id = self.config.max_request_id_bytes;
        match message {
            Parsed::Request(request) if self.is_for_handler(&request) => {
                Verdict::Handle(self.pass_on(request, now))
            }
            Parsed::Request(request) if request.id_len() <= longest_id => answer_here(&request),
            Parsed::Request(_) => {
                self.invalid(format!("The request_id is over {longest_id} bytes"), now)
            }
            Parsed::NoEnvelope => self.invalid(String::new(), now),
            Parsed::Oversized(peek) => Verdict::Reject(self.reject_to(peek), self.too_large()),
            Parsed::Text if self.config.close_on_text => {
                Verdict::Close(Closing::silent(DisconnectReason::TextRefused))
            }
            Parsed::Text => {
                self.invalid("Envelopes travel in binary messages, not text".into(), now)
            }
        }
    }

    #[inline(always)]
    fn is_for_handler(&self, request: &Request) -> bool {
        request.id_len() <= self.config.max_request_id_bytes
            && self.config.is_for_handler(request.type_number)
    }

    #[inline(always)]
    fn pass_on(&mut self, request: Request, now: Time) -> Request {
        if request.is_auth() {
            self.deadlines.auth_message_received(&self.config, self.lateness.served_time(now));
        }
        request
    }

    /// A 3005 with `message`, or with the catalog's text if that is empty.
    fn invalid(&mut self, message: String, now: Time) -> Verdict {
        let error = Error::new(ErrorCode::INVALID_ENVELOPE).with_message(message);
        if !self.count(Offence::InvalidEnvelope, 1, now) {
            return Verdict::Reject(ReplyTo::default(), error);
        }
        Verdict::Close(Closing::fatal(
            DisconnectReason::InvalidEnvelopes,
            error.or_close_with(CloseCode::ABUSE),
        ))
    }

    /// Returns true if the offence has become abuse.
    fn count(&mut self, offence: Offence, amount: usize, now: Time) -> bool {
        let period = self.lateness.earliest(now)..=now;
        self.offences.add(offence, amount, period, self.limiter.opened, &self.config)
    }

    fn too_large(&self) -> Error {
        let limit = self.config.max_envelope_bytes;
        Error::new(ErrorCode::MESSAGE_TOO_LARGE)
            .with_message(format!("The envelope is over the limit of {limit} bytes"))
    }

    /// An id that is too long is not repeated.
    fn reject_to(&self, mut peek: Peek) -> ReplyTo {
        if peek.id.len() > self.config.max_request_id_bytes {
            peek.id.clear();
        }
        peek.into()
    }
}

/// The verdict on a well-formed envelope that no handler sees.
fn answer_here(request: &Request) -> Verdict {
    let reject = |code: ErrorCode| Verdict::Reject(request.reject_to(), code.into());
    match MessageType::try_from(request.type_number) {
        // Answering an error with an error could go on for ever.
        Ok(MessageType::Error) => Verdict::Ignore,
        Ok(MessageType::Ping | MessageType::Pong) if !is_unambiguous(request.payload()) => {
            reject(ErrorCode::MALFORMED_MESSAGE)
        }
        Ok(MessageType::Ping) => match Ping::decode(request.payload()) {
            Ok(Ping { timestamp }) => Verdict::Pong(request.id().into(), Pong { timestamp }),
            Err(_) => reject(ErrorCode::MALFORMED_MESSAGE),
        },
        Ok(MessageType::Pong) => match Pong::decode(request.payload()) {
            Ok(_) => Verdict::Ignore,
            Err(_) => reject(ErrorCode::MALFORMED_MESSAGE),
        },
        _ => reject(ErrorCode::UNKNOWN_MESSAGE_TYPE),
    }
}
