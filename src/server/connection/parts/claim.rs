//! What the actor has asked of the memory budget. The policy is in `runtime::memory`.

use crate::runtime::{
    memory::{ALLOWANCE, Grant, Progress, Waits},
    time::RunningTime,
};
use std::{
    pin::Pin,
    task::{Context, Poll},
};
use tokio::sync::oneshot;

/// It allocates only while the budget has to know of the connection.
#[derive(Debug, Default)]
pub(crate) struct MemoryClaim(Option<Box<Claim>>);

#[derive(Debug, Default)]
struct Claim {
    reservation: Reservation,
    /// Exists while the connection waits for its client.
    progress: Option<Progress>,
}

/// The memory for the message that is arriving.
#[derive(Debug, Default)]
enum Reservation {
    #[default]
    None,
    Waiting(oneshot::Receiver<Grant>),
    Granted(usize),
}

impl MemoryClaim {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    #[inline]
    pub(crate) fn granted_bytes(&self) -> usize {
        match self.0.as_deref() {
            Some(Claim { reservation: Reservation::Granted(bytes), .. }) => *bytes,
            _ => 0,
        }
    }

    /// Joins the line with `ask`, unless it has done so for this message.
    pub(crate) fn reserve(&mut self, ask: impl FnOnce() -> oneshot::Receiver<Grant>) {
        let reservation = &mut self.0.get_or_insert_default().reservation;
        if matches!(reservation, Reservation::None) {
            *reservation = Reservation::Waiting(ask());
        }
    }

    /// The grant of `bytes`, at the moment that it comes.
    pub(crate) fn poll_grant(&mut self, cx: &mut Context<'_>, bytes: usize) -> Option<Grant> {
        let reservation = &mut self.0.as_mut()?.reservation;
        let Reservation::Waiting(waiting) = reservation else { return None };
        let Poll::Ready(grant) = Pin::new(waiting).poll(cx) else { return None };
        *reservation = Reservation::Granted(bytes);
        grant.ok()
    }

    /// The message is whole or dropped. Its memory stays charged until the next report.
    pub(crate) fn message_ended(&mut self, output_is_blocked: bool) {
        if let Some(claim) = &mut self.0 {
            claim.reservation = Reservation::None;
            claim.progress.take_if(|_| !output_is_blocked);
        }
    }

    /// Bytes have moved in the direction that the connection waits for.
    pub(crate) fn progressed(&mut self, bytes: usize, now: RunningTime) {
        if let Some(Claim { progress: Some(progress), .. }) = self.0.as_deref_mut() {
            progress.add(bytes, now);
        }
    }

    /// What the budget is to be told of a connection that holds `bytes`. An idle one has nothing to tell.
    #[inline]
    pub(crate) fn report(
        &mut self,
        bytes: usize,
        waits_for_client: bool,
        now: RunningTime,
    ) -> Option<(usize, Waits)> {
        let is_light = bytes <= ALLOWANCE && !waits_for_client;
        if is_light && self.is_empty() {
            return None;
        }
        let claim = self.0.get_or_insert_default();
        if waits_for_client {
            return Some((bytes, claim.progress.get_or_insert(Progress::new(now)).waits()));
        }
        claim.progress = None;
        if is_light && matches!(claim.reservation, Reservation::None) {
            self.0 = None;
            return Some((0, Waits::ForServer));
        }
        Some((bytes, Waits::ForServer))
    }
}
