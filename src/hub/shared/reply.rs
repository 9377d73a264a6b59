//! Answers to a client's requests, which are never refused: a client with no room for one is closed.

use super::{Kind, SharedConnection, State, UserEpoch, envelopes::cost};
use crate::{
    net::transport::Output,
    wire::{
        error::{DisconnectReason, Error},
        message::{Closing, Outgoing, ReplyTo, SendError, ServerMessage, encode, encode_error},
        proto::Pong,
    },
};
use bytes::Bytes;
use parking_lot::MutexGuard;
use std::{hint::cold_path, mem, sync::atomic::Ordering::Relaxed};

/// Who is queueing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Caller {
    /// It looks at the queue after its own work, so it needs no wake-up.
    Actor,
    Elsewhere,
    /// Work that was begun for the user of this epoch. For another user it is [`SendError::Offline`].
    ForUser(UserEpoch),
}

/// Counts the errors that a connection is sent.
#[derive(Debug, Default)]
pub(super) struct ErrorTally {
    sent: u32,
    /// 3004s of the handler's that count towards a ban, which the actor has yet to learn of.
    offences: u32,
}

impl ErrorTally {
    pub(super) fn sent(&self) -> u32 {
        self.sent
    }

    pub(super) fn take_offences(&mut self) -> usize {
        mem::take(&mut self.offences) as usize
    }
}

impl SharedConnection {
    pub(crate) fn reply(
        &self,
        message: &ServerMessage,
        id: &[u8],
        caller: Caller,
    ) -> Result<(), SendError> {
        self.send_reply(&Outgoing::new(message, id, self.config.max_envelope_bytes)?, caller)
    }

    #[inline(always)]
    pub(crate) fn send_reply(&self, reply: &Outgoing<'_>, caller: Caller) -> Result<(), SendError> {
        let mut state = self.state.lock();
        let position = state.place_of_reply(caller)?;
        if caller != Caller::Actor || !state.queue.can_frame(position) {
            cold_path();
            return self.line_up_reply(state, position, reply.to_bytes(), caller);
        }
        let output = state.queue.frame();
        output.push_binary_parts(
            reply.len,
            #[inline(always)]
            |out| reply.write_start(out),
            reply.rest,
        );
        self.note_framed(output);
        Ok(())
    }

    /// Answers a heartbeat. It overtakes a forwarded backlog, which can take longer than a client
    /// waits for its `PONG`.
    pub(crate) fn pong(&self, pong: Pong, id: &str) -> Result<(), SendError> {
        let mut state = self.state.lock();
        if !state.queue.may_hold_forwarded() || !state.close.takes_replies() {
            drop(state);
            return self.reply(&pong.into(), id.as_bytes(), Caller::Actor);
        }
        let envelope = encode(&pong.into(), id, self.config.max_envelope_bytes)?;
        state.queue.frame().push_binary(&envelope);
        self.wake_actor(state);
        Ok(())
    }

    /// Sends an error, and closes after a fatal one.
    pub(crate) fn fail(&self, error: Error, to: ReplyTo, caller: Caller) -> Result<(), SendError> {
        let mut state = self.state.lock();
        if !state.is_for_current_user(caller) {
            drop(state);
            self.record(&error, &to, false);
            return Err(SendError::Offline);
        }
        if error.close_code().is_some() {
            let closing = Closing::fatal(DisconnectReason::of_handler(&error), error).answering(to);
            return if self.close_locked(state, closing) {
                Ok(())
            } else {
                Err(SendError::Offline)
            };
        }
        state.errors.offences += u32::from(error.counts_towards_ban());
        let envelope = encode_error(&error, &to, self.config.max_envelope_bytes);
        let queued = self.queue_encoded_reply(state, envelope, caller);
        self.record(&error, &to, queued.is_ok());
        if error.counts_towards_ban() {
            self.wake();
        }
        queued
    }

    /// An error that nobody is left to hear still has a cause worth logging.
    pub(super) fn record(&self, error: &Error, request: &ReplyTo, is_sent: bool) {
        let telemetry = &self.context.telemetry;
        if is_sent {
            let errors = &mut self.state.lock().errors;
            errors.sent = errors.sent.saturating_add(1);
        }
        match is_sent {
            true => telemetry.error(|| self.origin(), error, request),
            false => telemetry.cause(|| self.origin(), error, request),
        }
    }

    fn queue_encoded_reply(
        &self,
        mut state: MutexGuard<'_, State>,
        envelope: Bytes,
        caller: Caller,
    ) -> Result<(), SendError> {
        let position = state.place_of_reply(caller)?;
        if caller != Caller::Actor || !state.queue.can_frame(position) {
            return self.line_up_reply(state, position, envelope, caller);
        }
        let output = state.queue.frame();
        output.push_binary(&envelope);
        self.note_framed(output);
        Ok(())
    }

    /// A full batch is written before the next request is taken.
    #[inline(always)]
    fn note_framed(&self, output: &Output) {
        if !output.has_room() {
            self.needs_actor.store(true, Relaxed);
        }
    }

    #[inline(never)]
    fn line_up_reply(
        &self,
        mut state: MutexGuard<'_, State>,
        position: usize,
        envelope: Bytes,
        caller: Caller,
    ) -> Result<(), SendError> {
        if state.queue.bytes() + cost(&envelope) > self.config.max_reply_bytes() {
            self.close_locked(state, Closing::silent(DisconnectReason::SlowReader));
            return Err(SendError::Full);
        }
        state.queue.insert(position, envelope, Kind::Reply);
        self.settle(&mut state);
        match caller {
            Caller::Actor => self.needs_actor.store(true, Relaxed),
            Caller::Elsewhere | Caller::ForUser(_) => self.wake_actor(state),
        }
        Ok(())
    }
}

impl State {
    #[inline]
    fn is_for_current_user(&self, caller: Caller) -> bool {
        match caller {
            Caller::ForUser(epoch) => epoch == self.identity.epoch(),
            Caller::Actor | Caller::Elsewhere => true,
        }
    }

    /// Where in the queue the next reply goes.
    #[inline]
    fn place_of_reply(&mut self, caller: Caller) -> Result<usize, SendError> {
        match caller {
            _ if !self.close.takes_replies() || !self.is_for_current_user(caller) => {
                cold_path();
                Err(SendError::Offline)
            }
            Caller::Actor => Ok(self.queue.place_of_actors_reply()),
            Caller::Elsewhere | Caller::ForUser(_) => Ok(self.queue.len()),
        }
    }
}
