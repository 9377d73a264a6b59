//! Messages that have been read and wait: for their token, or for a busy handler.

use crate::{message::Request, protocol::Verdict};
use std::{collections::VecDeque, time::Duration};

/// It allocates only while something waits.
#[derive(Debug, Default)]
pub(super) struct ReadAhead(Option<Box<Waiting>>);

#[derive(Debug, Default)]
struct Waiting {
    /// The next request for the handler, with the time of its token from the user's bucket.
    held: Option<(Duration, Request)>,
    /// These have their connection's token, since the time given, and came before all that are paced.
    for_handler: VecDeque<(Duration, Request)>,
    /// Each with the time of its token.
    paced: VecDeque<(Duration, Verdict)>,
    bytes: usize,
}

impl ReadAhead {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    pub(super) fn bytes(&self) -> usize {
        self.0.as_ref().map_or(0, |waiting| waiting.bytes)
    }

    /// When the first paced message may go on.
    pub(super) fn next_due(&self) -> Option<Duration> {
        self.0.as_ref()?.paced.front().map(|(due, _)| *due)
    }

    pub(super) fn push(&mut self, admitted: Duration, mut request: Request) {
        let waiting = self.0.get_or_insert_default();
        request.detach();
        waiting.bytes += request_cost(&request);
        waiting.for_handler.push_back((admitted, request));
    }

    pub(super) fn pop(&mut self) -> Option<(Duration, Request)> {
        let (admitted, request) = self.0.as_mut()?.for_handler.pop_front()?;
        self.forget(request_cost(&request));
        Some((admitted, request))
    }

    pub(super) fn hold(&mut self, due: Duration, mut request: Request) {
        let waiting = self.0.get_or_insert_default();
        request.detach();
        waiting.bytes += request_cost(&request);
        waiting.held = Some((due, request));
    }

    pub(super) fn held_until(&self) -> Option<Duration> {
        self.0.as_ref()?.held.as_ref().map(|(due, _)| *due)
    }

    pub(super) fn take_held(&mut self) -> Option<Request> {
        let (_, request) = self.0.as_mut()?.held.take()?;
        self.forget(request_cost(&request));
        Some(request)
    }

    pub(super) fn push_paced(&mut self, due: Duration, mut verdict: Verdict) {
        let waiting = self.0.get_or_insert_default();
        if let Verdict::Handle(request) = &mut verdict {
            request.detach();
        }
        waiting.bytes += paced_cost(&verdict);
        waiting.paced.push_back((due, verdict));
    }

    pub(super) fn pop_due(&mut self, now: Duration) -> Option<Verdict> {
        let (_, verdict) = self.0.as_mut()?.paced.pop_front_if(|(due, _)| *due <= now)?;
        self.forget(paced_cost(&verdict));
        Some(verdict)
    }

    fn forget(&mut self, cost: usize) {
        match &mut self.0 {
            Some(waiting) if waiting.bytes > cost => waiting.bytes -= cost,
            _ => self.0 = None,
        }
    }
}

fn request_cost(request: &Request) -> usize {
    size_of::<(Duration, Request)>() + request.envelope().len()
}

fn paced_cost(verdict: &Verdict) -> usize {
    let on_heap = match verdict {
        Verdict::Handle(request) => request.envelope().len(),
        Verdict::Reject(request, _) => request.id.len(),
        Verdict::Pong(id, _) => id.len(),
        _ => 0,
    };
    size_of::<(Duration, Verdict)>() + on_heap
}
