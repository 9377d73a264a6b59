//! The wait for what the upstream still has for a client that is going.

use super::{End, Link, LoginExchange};
use crate::{CloseCode, programs::gateway::Shared, runtime::time::RunningTime};
use bytes::Bytes;
use std::{task::Context, time::Duration};
use tokio::time::Instant;

/// An upstream that has caught up with the client, and then sends nothing for this long, has no more to send.
const QUIET: Duration = Duration::from_millis(200);
/// Often enough to end little later than that.
const CHECK_INTERVAL: Duration = Duration::from_millis(50);
/// One that never falls quiet is closed this long after it has caught up.
const LONGEST_DRAIN: Duration = Duration::from_secs(5);
pub(super) const PING: Bytes = Bytes::from_static(b"drain");

pub(super) struct Drain {
    code: CloseCode,
    stage: Stage,
    last_traffic: RunningTime,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// A ping is behind the client's last message. Any pong shows that the upstream works towards it.
    Pinged {
        last_pong: RunningTime,
    },
    CaughtUp {
        at: RunningTime,
    },
    /// It is over, but the socket stays open for the sake of a newer client of this user's.
    Lingering,
}

impl Link {
    pub(super) fn start_draining(&mut self, code: CloseCode) {
        let now = self.now();
        self.drain = Some(Box::new(Drain {
            code,
            stage: Stage::Pinged { last_pong: now },
            last_traffic: now,
        }));
        self.ping();
        self.look_again();
    }

    pub(super) fn note_pong(&mut self, payload: &Bytes) {
        if let Some(drain) = &mut self.drain
            && let Stage::Pinged { .. } = drain.stage
        {
            let now = self.shared.now();
            drain.stage = if *payload == PING {
                Stage::CaughtUp { at: now }
            } else {
                Stage::Pinged { last_pong: now }
            };
            drain.last_traffic = now;
        }
    }

    pub(super) fn note_traffic(&mut self) {
        if let Some(drain) = &mut self.drain {
            drain.last_traffic = self.shared.now();
        }
    }

    /// Ends the link once there is nothing to wait for. Until then it says when to ask again.
    pub(super) fn check_drain(
        &mut self,
        now: RunningTime,
        cx: &Context<'_>,
    ) -> Result<Option<RunningTime>, End> {
        match self.drain.as_deref() {
            None | Some(Drain { stage: Stage::Lingering, .. }) => return Ok(None),
            Some(drain) if !self.has_drained(drain, now) => return Ok(Some(now + CHECK_INTERVAL)),
            Some(_) => {}
        }
        if let Some(drain) = &mut self.drain {
            drain.stage = Stage::Lingering;
        }
        self.check_lingering(cx)?;
        self.outbox.set_done();
        Ok(None)
    }

    /// Ends a link that has drained, unless its socket has to stay open.
    pub(super) fn check_lingering(&self, cx: &Context<'_>) -> Result<(), End> {
        let Some(Drain { code, stage: Stage::Lingering, .. }) = self.drain.as_deref() else {
            return Ok(());
        };
        match (&self.shared.user_sockets, &self.user) {
            (Some(sockets), Some(user)) if sockets.lingers(user, &self.client, cx.waker()) => {
                Ok(())
            }
            _ => Err(End::Leave(*code)),
        }
    }

    fn has_drained(&self, drain: &Drain, now: RunningTime) -> bool {
        let Shared { user_sockets, stop_draining_at, upstream, .. } = &*self.shared;
        if stop_draining_at.get().is_some_and(|at| *at <= Instant::now()) {
            return true;
        }
        let may_race = user_sockets.as_ref().is_some_and(|sockets| sockets.has_logins_under_way());
        // If nobody can have what comes, closing at once stops the relay from counting it as delivered.
        if !(self.shared.keeps_pushes() || user_sockets.is_some() || self.client.takes_replies()) {
            return true;
        }
        match (drain.stage, &self.login) {
            (Stage::Pinged { last_pong: at }, _)
            | (Stage::CaughtUp { at }, LoginExchange::Asked(_)) => at + upstream.timeout <= now,
            (Stage::CaughtUp { at }, _) => {
                (drain.last_traffic + QUIET <= now && !may_race) || at + LONGEST_DRAIN <= now
            }
            (Stage::Lingering, _) => true,
        }
    }
}
