//! Turns a database's exception into a client's error.

use super::{Error, ErrorCode, catalog::Entry};

impl Error {
    /// The error for a PostgreSQL exception with this `detail` field, such as `DB0201`.
    ///
    /// Any other detail gives 9002, and is neither sent nor logged: PostgreSQL puts row values there.
    /// With the `postgres` feature, `?` does this for a `tokio_postgres::Error`.
    pub fn from_database_detail(detail: &str) -> Self {
        let detail = detail.trim();
        match Entry::find(detail).filter(|_| detail.starts_with("DB")) {
            Some(entry) => Self::from(*entry).with_cause(detail),
            None => Self::new(ErrorCode::DATABASE_ERROR).with_cause("the detail is no known code"),
        }
    }
}

#[cfg(feature = "postgres")]
impl From<tokio_postgres::Error> for Error {
    fn from(failure: tokio_postgres::Error) -> Self {
        let Some(exception) = failure.as_db_error() else {
            return Self::new(ErrorCode::DATABASE_ERROR).with_cause(failure);
        };
        let mut error = Self::from_database_detail(exception.detail().unwrap_or_default());
        // The exception's own `Display` would put the detail's row values in the log.
        let about = error.cause.take().map(|cause| cause.to_string()).unwrap_or_default();
        error.with_cause(format!(
            "SQLSTATE {}: {} ({about})",
            exception.code().code(),
            exception.message()
        ))
    }
}
