//! Messages that have been read and wait: for their token, or for the handler.

use crate::{protocol::Verdict, runtime::time::Time, wire::message::Request};
use std::collections::VecDeque;

/// It allocates only while something waits.
#[derive(Debug, Default)]
pub(crate) struct ReadAhead(Option<Box<Lines>>);

#[derive(Debug, Default)]
struct Lines {
    requests: VecDeque<Ticket>,
    /// What the actor answers itself, with the time of its token. It does not wait for the handler.
    answers: VecDeque<(Time, Verdict)>,
    bytes: usize,
}

/// A request that has passed its connection's rules.
#[derive(Debug)]
pub(crate) struct Ticket {
    pub request: Request,
    /// The time of its token.
    pub due: Time,
    /// The earliest time at which it can have been sent. `None` once it has paid from its user's bucket.
    pub sent: Option<Time>,
}

impl ReadAhead {
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    pub(crate) fn bytes(&self) -> usize {
        self.0.as_ref().map_or(0, |lines| lines.bytes)
    }

    pub(crate) fn request_count(&self) -> usize {
        self.0.as_ref().map_or(0, |lines| lines.requests.len())
    }

    pub(crate) fn request_due(&self) -> Option<Time> {
        Some(self.0.as_ref()?.requests.front()?.due)
    }

    pub(crate) fn answer_due(&self) -> Option<Time> {
        Some(self.0.as_ref()?.answers.front()?.0)
    }

    pub(crate) fn push_request(&mut self, mut ticket: Ticket) {
        let lines = self.0.get_or_insert_default();
        // One whose token is there, from another bucket perhaps, still keeps its place.
        if let Some((due, _)) = lines.answers.back() {
            ticket.due = ticket.due.max(*due);
        }
        ticket.request.detach();
        lines.bytes += ticket.cost();
        lines.requests.push_back(ticket);
    }

    /// For the next request, when it has to wait for its user's token.
    pub(crate) fn put_back(&mut self, mut ticket: Ticket) {
        let lines = self.0.get_or_insert_default();
        ticket.request.detach();
        lines.bytes += ticket.cost();
        lines.requests.push_front(ticket);
    }

    pub(crate) fn pop_request(&mut self, now: Time) -> Option<Ticket> {
        let ticket = self.0.as_mut()?.requests.pop_front_if(|ticket| ticket.due <= now)?;
        self.forget(ticket.cost());
        Some(ticket)
    }

    pub(crate) fn push_answer(&mut self, due: Time, verdict: Verdict) {
        let lines = self.0.get_or_insert_default();
        lines.bytes += answer_cost(&verdict);
        lines.answers.push_back((due, verdict));
    }

    pub(crate) fn pop_answer(&mut self, now: Time) -> Option<Verdict> {
        let (_, verdict) = self.0.as_mut()?.answers.pop_front_if(|(due, _)| *due <= now)?;
        self.forget(answer_cost(&verdict));
        Some(verdict)
    }

    fn forget(&mut self, cost: usize) {
        match &mut self.0 {
            Some(lines) if lines.bytes > cost => {
                lines.bytes -= cost;
                if lines.requests.len() < lines.requests.capacity() / 4 {
                    lines.requests.shrink_to(2 * lines.requests.len());
                }
            }
            _ => self.0 = None,
        }
    }
}

impl Ticket {
    fn cost(&self) -> usize {
        size_of::<Self>() + self.request.envelope().len()
    }
}

/// About what an answer takes, while it waits and when it is queued.
pub(crate) fn answer_cost(verdict: &Verdict) -> usize {
    let id_bytes = match verdict {
        Verdict::Reject(request, _) => request.id.len(),
        Verdict::Pong(id, _) => id.len(),
        _ => 0,
    };
    size_of::<(Time, Verdict)>() + id_bytes
}
