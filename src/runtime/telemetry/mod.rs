//! Logs and metrics, neither of which a client can inflate.

mod budget;
mod metrics;
mod origin;
mod series;

use crate::wire::{
    error::{CloseCode, DisconnectReason, Error, ErrorCode},
    message::ReplyTo,
};
pub(crate) use budget::LogBudget;
use metrics::CloseCounts;
#[cfg(feature = "nats")]
pub(crate) use metrics::ClusterMetrics;
pub(crate) use metrics::{ErrorCounts, Metrics};
pub(crate) use origin::{Origin, loggable, traces_calls};
pub(crate) use series::Series;
#[cfg(feature = "cli")]
pub(crate) use series::{Counter, Gauge, series_table};
use std::{borrow::Cow, error::Error as _, fmt, iter, net::IpAddr, sync::OnceLock};
use tracing::{Span, field::display};

const LOG_TARGET: &str = "sovereign_envelope::telemetry";

/// One server's logs and metrics. Each kind of line has its own budget, so none crowds out another.
#[derive(Debug)]
pub(crate) struct Telemetry {
    pub metrics: Metrics,
    errors: ErrorCounts,
    closes: CloseCounts,
    lifecycle: LogBudget,
    rejections: LogBudget,
    causes: LogBudget,
    handshakes: LogBudget,
    pub observer: OnceLock<Box<dyn Observer>>,
}

/// Is told what happens to each connection, however much of it the log leaves out.
pub(crate) trait Observer: fmt::Debug + Send + Sync {
    fn sent_error(&self, origin: &Origin, code: ErrorCode);

    fn closed(&self, origin: &Origin, code: Option<CloseCode>);
}

impl Telemetry {
    pub(crate) fn new() -> Self {
        Self {
            metrics: Metrics::register(),
            errors: ErrorCounts::register(
                "sovereign_errors_total",
                "Errors sent to clients, refused handshakes included",
            ),
            closes: CloseCounts::register(),
            lifecycle: LogBudget::new(),
            rejections: LogBudget::new(),
            causes: LogBudget::new(),
            handshakes: LogBudget::new(),
            observer: OnceLock::new(),
        }
    }

    pub(crate) fn opened(&self, origin: impl FnOnce() -> Origin) {
        self.metrics.opened.increment(1);
        self.metrics.old_opened.increment(1);
        if let Some(skipped) = self.lifecycle.spend() {
            origin().span().in_scope(|| tracing::info!(target: LOG_TARGET, skipped, "opened"));
        }
    }

    pub(crate) fn closed(
        &self,
        origin: impl Fn() -> Origin,
        reason: DisconnectReason,
        code: Option<CloseCode>,
    ) {
        self.closes.count(code);
        if let Some(observer) = self.observer.get() {
            observer.closed(&origin(), code);
        }
        if let Some(skipped) = self.lifecycle.spend() {
            let code = code.map(CloseCode::get);
            origin()
                .span()
                .in_scope(|| tracing::info!(target: LOG_TARGET, ?reason, code, skipped, "closing"));
        }
    }

    pub(crate) fn discarded(&self, origin: impl FnOnce() -> Origin, messages: usize) {
        self.metrics.discarded.increment(messages as u64);
        if let Some(skipped) = self.lifecycle.spend() {
            origin().span().in_scope(
                || tracing::info!(target: LOG_TARGET, messages, skipped, "discarded unhandled"),
            );
        }
    }

    /// Records an error for a client. Its text stays out of the log, because it may quote a payload.
    pub(crate) fn error(&self, origin: impl Fn() -> Origin, error: &Error, request: &ReplyTo) {
        self.errors.count(error.code());
        if let Some(observer) = self.observer.get() {
            observer.sent_error(&origin(), error.code());
        }
        if error.source().is_some() {
            self.cause(origin, error, request);
        } else if let Some(skipped) = self.rejections.spend() {
            let (code, (type_number, id)) = (error.code().get(), request_fields(request));
            let _entered = origin().span().entered();
            tracing::info!(
                target: LOG_TARGET, code,
                "type" = type_number,
                request_id = id.as_deref(),
                skipped,
                "sent an error"
            );
        }
    }

    /// Logs what caused an error, whether or not a client is sent it.
    pub(crate) fn cause(&self, origin: impl FnOnce() -> Origin, error: &Error, request: &ReplyTo) {
        log_cause(|| origin().span(), error, request, &self.causes);
    }

    /// Records the error that refuses an HTTP request. `cause` must hold no text of the client's.
    pub(crate) fn refused_handshake(&self, address: Option<IpAddr>, error: &Error, cause: &str) {
        self.errors.count(error.code());
        if let Some(skipped) = self.handshakes.spend() {
            let (address, code) = (address.map(display), error.code().get());
            tracing::info!(target: LOG_TARGET, address, code, cause, skipped, "refused a handshake");
        }
        log_cause(Span::none, error, &ReplyTo::default(), &self.causes);
    }

    #[cfg(feature = "tls")]
    pub(crate) fn failed_tls_handshake(&self, address: IpAddr, cause: &dyn fmt::Display) {
        self.metrics.tls_failures.increment(1);
        if let Some(skipped) = self.handshakes.spend() {
            tracing::info!(target: LOG_TARGET, %address, cause = cause.to_string(), skipped, "TLS handshake failed");
        }
    }

    /// Something has gone wrong that the operator can mend. `what` must hold no text of a client's.
    pub(crate) fn trouble(&self, address: Option<IpAddr>, what: &dyn fmt::Display) {
        if let Some(skipped) = self.causes.spend() {
            tracing::warn!(target: LOG_TARGET, address = address.map(display), skipped, "{what}");
        }
    }
}

/// Logs the chain of causes, if there is one, quoted so that it cannot forge a line.
pub(crate) fn log_cause(
    span: impl FnOnce() -> Span,
    error: &Error,
    request: &ReplyTo,
    budget: &LogBudget,
) {
    const MAX_DEPTH: usize = 8;
    const MAX_BYTES: usize = 2048;
    let chain = iter::successors(error.source(), |&cause| cause.source()).take(MAX_DEPTH);
    // That a client has gone before its reply is no failure.
    if chain
        .clone()
        .last()
        .is_none_or(|root| root.downcast_ref() == Some(&crate::wire::message::SendError::Offline))
    {
        return;
    }
    let Some(skipped) = budget.spend() else { return };
    let mut cause = chain.map(ToString::to_string).collect::<Vec<_>>().join(": ");
    cause.truncate(cause.floor_char_boundary(MAX_BYTES));
    let (code, (type_number, id)) = (error.code().get(), request_fields(request));
    let (request_id, _entered) = (id.as_deref(), span().entered());
    if error.http_status() >= 500 {
        tracing::error!(target: LOG_TARGET, code, "type" = type_number, request_id, ?cause, skipped, "request failed");
    } else {
        tracing::info!(target: LOG_TARGET, code, "type" = type_number, request_id, ?cause, skipped, "request refused");
    }
}

/// The type and the id, where they are known.
fn request_fields(request: &ReplyTo) -> (Option<i32>, Option<Cow<'_, str>>) {
    let type_number = (request.type_number != 0).then_some(request.type_number);
    (type_number, (!request.id.is_empty()).then(|| loggable(&request.id)))
}
