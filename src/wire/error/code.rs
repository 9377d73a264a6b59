//! The number of an error.

use std::fmt;

/// The number of an error, as a client sees it.
///
/// Any number can be represented, so a code from a later version survives a trip through this type.
/// It is unrelated to a [`CloseCode`](crate::CloseCode) of the same number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ErrorCode(i32);

impl ErrorCode {
    /// The code with this number, known or not.
    pub const fn new(number: i32) -> Self {
        Self(number)
    }

    /// The number on the wire.
    pub const fn get(self) -> i32 {
        self.0
    }
}

include!(concat!(env!("OUT_DIR"), "/sovereign_codes.rs"));

impl fmt::Display for ErrorCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
