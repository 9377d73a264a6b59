//! Requests that wait for a busy handler.

use crate::message::Request;
use std::collections::VecDeque;

#[derive(Debug, Default)]
pub(super) struct ReadAhead {
    requests: VecDeque<Request>,
    bytes: usize,
}

impl ReadAhead {
    pub(super) fn is_empty(&self) -> bool {
        self.requests.is_empty()
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn push(&mut self, mut request: Request) {
        self.bytes += cost(&request);
        request.detach();
        self.requests.push_back(request);
    }

    pub(super) fn pop(&mut self) -> Option<Request> {
        let request = self.requests.pop_front()?;
        self.bytes -= cost(&request);
        if self.requests.is_empty() {
            self.requests = VecDeque::new();
        }
        Some(request)
    }
}

fn cost(request: &Request) -> usize {
    size_of::<Request>() + request.envelope().len()
}
