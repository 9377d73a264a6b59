//! Logs and metrics, neither of which a client can inflate.

mod budget;
#[cfg_attr(not(feature = "metrics"), path = "no_metrics.rs")]
mod metrics;

use crate::error::{CloseCode, DisconnectReason, Error};
pub(crate) use budget::LogBudget;
pub(crate) use metrics::Metrics;
use std::{error::Error as _, iter, net::IpAddr};
use tracing::field::display;

/// One server's logs and metrics. Each kind of line has its own budget, so none crowds out another.
#[derive(Debug)]
pub(crate) struct Telemetry {
    pub metrics: Metrics,
    lifecycle: LogBudget,
    rejections: LogBudget,
    causes: LogBudget,
    handshakes: LogBudget,
}

impl Telemetry {
    pub(crate) fn new() -> Self {
        Self {
            metrics: Metrics::new(),
            lifecycle: LogBudget::new(),
            rejections: LogBudget::new(),
            causes: LogBudget::new(),
            handshakes: LogBudget::new(),
        }
    }

    pub(crate) fn opened(&self) {
        self.metrics.opened();
        if let Some(skipped) = self.lifecycle.spend() {
            tracing::info!(skipped, "opened");
        }
    }

    pub(crate) fn closed(&self, reason: DisconnectReason, code: Option<CloseCode>) {
        self.metrics.closed(code);
        if let Some(skipped) = self.lifecycle.spend() {
            tracing::info!(?reason, code = code.map(CloseCode::get), skipped, "closing");
        }
    }

    /// Records an error for a client. Its text stays out of the log, because it may quote a payload.
    pub(crate) fn error(&self, error: &Error) {
        self.metrics.error(error.code());
        if error.source().is_some() {
            self.cause(error);
        } else if let Some(skipped) = self.rejections.spend() {
            tracing::info!(code = error.code().get(), skipped, "sent an error");
        }
    }

    /// Records the error that refuses an HTTP request. `cause` must hold no text of the client's.
    pub(crate) fn refused_handshake(&self, address: Option<IpAddr>, error: &Error, cause: &str) {
        self.metrics.error(error.code());
        if let Some(skipped) = self.handshakes.spend() {
            let (address, code) = (address.map(display), error.code().get());
            tracing::info!(address, code, cause, skipped, "refused a handshake");
        }
        self.cause(error);
    }

    #[cfg(feature = "tls")]
    pub(crate) fn failed_tls_handshake(&self, address: IpAddr, cause: &dyn std::fmt::Display) {
        self.metrics.failed_tls_handshake();
        if let Some(skipped) = self.handshakes.spend() {
            tracing::info!(%address, cause = cause.to_string(), skipped, "TLS handshake failed");
        }
    }

    /// Something went wrong with a socket that the operator can mend.
    pub(crate) fn listener_trouble(&self, address: Option<IpAddr>, what: &dyn std::fmt::Display) {
        if let Some(skipped) = self.causes.spend() {
            tracing::warn!(address = address.map(display), skipped, "{what}");
        }
    }

    pub(crate) fn cause(&self, error: &Error) {
        log_cause(error, &self.causes);
    }
}

/// Logs the chain of causes, if there is one, quoted so that it cannot forge a line.
pub(crate) fn log_cause(error: &Error, budget: &LogBudget) {
    const MAX_DEPTH: usize = 8;
    const MAX_BYTES: usize = 2048;
    let Some(skipped) = error.source().and_then(|_| budget.spend()) else { return };
    let chain = iter::successors(error.source(), |&cause| cause.source()).take(MAX_DEPTH);
    let mut cause = chain.map(ToString::to_string).collect::<Vec<_>>().join(": ");
    cause.truncate(cause.floor_char_boundary(MAX_BYTES));
    let code = error.code().get();
    if error.http_status() >= 500 {
        tracing::error!(code, ?cause, skipped, "request failed");
    } else {
        tracing::info!(code, ?cause, skipped, "request refused");
    }
}
