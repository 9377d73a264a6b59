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

/// Needs the `postgres` feature.
#[cfg(feature = "postgres")]
impl From<tokio_postgres::Error> for Error {
    fn from(failure: tokio_postgres::Error) -> Self {
        let Some(exception) = failure.as_db_error() else {
            // Its source is left out, since that of a failed conversion may quote the value.
            let io = std::error::Error::source(&failure)
                .and_then(|cause| cause.downcast_ref::<std::io::Error>());
            let cause = match io {
                Some(io) => format!("{failure}: {}", io.kind()),
                None => failure.to_string(),
            };
            return Self::new(ErrorCode::DATABASE_ERROR).with_cause(cause);
        };
        let mut error = Self::from_database_detail(exception.detail().unwrap_or_default());
        // Its message, detail and hint may all quote values, so only codes and names are logged.
        let about = error.cause.take().map(|cause| cause.to_string()).unwrap_or_default();
        let mut cause = format!("SQLSTATE {} ({about})", exception.code().code());
        for (what, name) in [
            ("schema", exception.schema()),
            ("table", exception.table()),
            ("column", exception.column()),
            ("datatype", exception.datatype()),
            ("constraint", exception.constraint()),
            ("routine", exception.routine()),
        ] {
            if let Some(name) = name {
                cause += &format!(" {what}={name}");
            }
        }
        error.with_cause(cause)
    }
}
