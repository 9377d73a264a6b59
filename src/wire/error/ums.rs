//! Turns an authorization failure of UMS into a client's error.

use super::{Error, ErrorCode, catalog::Entry};
use serde::{Deserialize, Serialize};
use std::fmt;

/// An error of UMS, from either of its JSON forms: that of its SDKs, or the Problem Details of its
/// HTTP API. Unknown fields are ignored. *Needs the `ums` feature.*
///
/// As an [`Error`], the client gets the mapped code with the catalog's text, and the log gets
/// the code and the trace key. An unknown `AUTH_nnn` becomes 7000 + nnn; any other code, 9001.
///
/// ```
/// use sovereign_envelope::{Error, UmsError};
///
/// let denied: UmsError = serde_json::from_str(r#"{"code":"AUTH_101","graphRequestId":"7f3a"}"#)?;
/// assert_eq!(Error::from(denied).code().get(), 7101);
/// # Ok::<(), serde_json::Error>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "camelCase", try_from = "EitherForm")]
#[non_exhaustive]
pub struct UmsError {
    /// The code, such as `AUTH_101`.
    pub code: String,
    /// UMS's own text.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub message: Option<String>,
    /// The check that failed, such as `RequiresScope`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub primitive: Option<String>,
    /// What the check asked for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub target: Option<String>,
    /// The key into UMS's audit trail. Problem Details have only their `errorId` for it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub graph_request_id: Option<String>,
    /// The trace key of Problem Details.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error_id: Option<String>,
    /// When the permissions run out, in ISO 8601.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub valid_until: Option<String>,
    /// When the check failed, in ISO 8601.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub occurred_at: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct EitherForm {
    /// Beside an `errorCode` it may be anything.
    #[serde(default)]
    code: serde_json::Value,
    error_code: Option<String>,
    message: Option<String>,
    detail: Option<String>,
    primitive: Option<String>,
    target: Option<String>,
    graph_request_id: Option<String>,
    error_id: Option<String>,
    valid_until: Option<String>,
    occurred_at: Option<String>,
}

impl TryFrom<EitherForm> for UmsError {
    type Error = &'static str;

    fn try_from(form: EitherForm) -> Result<Self, Self::Error> {
        let code = match (form.error_code, form.code) {
            (Some(code), _) | (None, serde_json::Value::String(code)) => code,
            (None, _) => return Err("missing field `code` or `errorCode`"),
        };
        Ok(Self {
            code,
            message: form.message.or(form.detail),
            primitive: form.primitive,
            target: form.target,
            graph_request_id: form.graph_request_id.or_else(|| form.error_id.clone()),
            error_id: form.error_id,
            valid_until: form.valid_until,
            occurred_at: form.occurred_at,
        })
    }
}

impl fmt::Display for UmsError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "UMS {}", self.code)?;
        if let Some(id) = &self.graph_request_id
            && self.graph_request_id != self.error_id
        {
            write!(f, " graphRequestId={id}")?;
        }
        if let Some(id) = &self.error_id {
            write!(f, " errorId={id}")?;
        }
        Ok(())
    }
}

impl std::error::Error for UmsError {}

impl From<UmsError> for Error {
    fn from(failure: UmsError) -> Self {
        let number = (failure.code.strip_prefix("AUTH_"))
            .filter(|digits| digits.len() == 3 && digits.bytes().all(|byte| byte.is_ascii_digit()))
            .and_then(|digits| digits.parse::<i32>().ok());
        let error = match (number, Entry::find(&failure.code)) {
            (None, _) => Self::new(ErrorCode::INTERNAL_ERROR),
            (Some(_), Some(entry)) => Self::from(*entry),
            (Some(number), None) => {
                let status = if (100..200).contains(&number) { 403 } else { 500 };
                Self::plain(ErrorCode::new(7000 + number), "Authorization failed", status)
            }
        };
        error.with_cause(failure)
    }
}
