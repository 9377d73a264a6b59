//! The order to close a connection.

use crate::error::{CloseCode, DisconnectReason};

/// The first decision to close fixes the reason and the code. Later ones can only raise the severity.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct CloseOrder {
    pub reason: DisconnectReason,
    pub code: Option<CloseCode>,
    pub severity: Severity,
}

/// How much of a closing connection's work is given up. Each includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Severity {
    /// The client left by itself. What it sent before then still reaches the handler.
    Departure,
    /// No further request reaches the handler.
    DropRequests,
    /// The socket is dropped at once.
    DropSocket,
    /// The handler's running call is cancelled.
    Abort,
}

impl Severity {
    pub(super) fn of(reason: DisconnectReason) -> Self {
        if reason.is_departure() { Self::Departure } else { Self::DropRequests }
    }
}
